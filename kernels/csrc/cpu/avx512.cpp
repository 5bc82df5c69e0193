// The kernels for AVX-512.
#include <memory>
#include <vector>

#include "base/entry.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,avx512dq,avx512vl")
#endif

#define SPIKING_VECTOR_BYTES 64
#define SPIKING_KERNELS kAvx512
#include "kernels.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
