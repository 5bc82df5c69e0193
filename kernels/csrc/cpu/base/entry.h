// What each instruction set's translation unit offers to the Python module.
#pragma once

// Included here, ahead of any target pragma, so that the standard library stays baseline code.
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <new>
#include <type_traits>
#include <utility>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif
#if defined(__linux__)
#include <sys/mman.h>
#endif
#if defined(_OPENMP)
#include <omp.h>
#endif

#include "../../../generated/calls.h"
#include "../../reservoir_calls.h"
#include "../connections/connection_calls.h"
#include "../loops/resident_calls.h"
#include "../special/attention_calls.h"
#include "../special/encoder_calls.h"

namespace spiking {

enum class Dtype { kFloat32, kFloat64, kFloat16, kBFloat16 };

// A table of kernels ends with one that has no name.
struct Kernel {
  const char* name;
  std::size_t call_bytes;
  void (*run)(const void* call, Dtype, int threads);
};

extern const Kernel *const kBaseline, *const kAvx2, *const kAvx512;

// Runs task(context, index) for each index. A step that is compiled later borrows the extension's,
// so that it shares torch's threads whichever compiler built it.
using ShareTasks = void (*)(Index count, int threads, void (*task)(const void*, Index),
                            const void* context);
extern ShareTasks share_tasks;

// For compilers without OpenMP. The caller is thread 0, and up to `threads` - 1 others may join it.
void on_own_threads(int threads, void (*work)(const void*, int thread), const void* context);

}  // namespace spiking
