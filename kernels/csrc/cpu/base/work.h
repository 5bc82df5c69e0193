// Shares work among threads, and gives each its scratch memory.
#pragma once

#include "system.h"

namespace spiking {
namespace {

constexpr Index kCacheLine = 64;
// Below this many neuron-steps, or their like, waking a thread costs more than it saves.
constexpr Index kWorkPerThread = 16384;

constexpr Index smaller(Index a, Index b) { return a < b ? a : b; }
constexpr Index larger(Index a, Index b) { return a < b ? b : a; }
constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }

template <class Call>
Call unpack(const void* bytes) {
  Call call;
  std::memcpy(&call, bytes, sizeof call);
  return call;
}

inline int threads_for(Index work, int threads) {
  return static_cast<int>(larger(1, smaller(threads, divide_up(work, kWorkPerThread))));
}

// Runs task(index, thread) for each index, and returns whether all returned true.
// `Long` tasks go to whichever thread is free, since one core may run slower than another.
template <bool Long = false, class Task>
bool all_tasks(Index count, int threads, Task task) {
#if defined(_OPENMP)
  bool succeeded = true;
#pragma omp parallel num_threads(threads) if (threads > 1) reduction(&& : succeeded)
  {
    const FlushDenormals flush;
    const int thread = omp_get_thread_num();
    if constexpr (Long) {
#pragma omp for schedule(dynamic) nowait
      for (Index index = 0; index < count; ++index) succeeded = task(index, thread) && succeeded;
    } else {
#pragma omp for schedule(static) nowait
      for (Index index = 0; index < count; ++index) succeeded = task(index, thread) && succeeded;
    }
  }
  return succeeded;
#else
  std::atomic<Index> next{0};
  std::atomic<bool> succeeded{true};
  const Index share = Long ? 1 : larger(1, count / (4 * threads));
  const auto work = [&](int thread) {
    const FlushDenormals flush;
    for (Index first; (first = next.fetch_add(share)) < count;)
      for (Index index = first; index < smaller(count, first + share); ++index)
        if (!task(index, thread)) succeeded = false;
  };
  using Work = decltype(work);
  on_own_threads(
      threads, [](const void* own, int thread) { (*static_cast<Work*>(own))(thread); }, &work);
  return succeeded;
#endif
}

// Uninitialised memory, `count` elements for each thread. Make it outside a parallel region, where
// running out of memory can still raise.
template <class Element>
class Scratch {
  static constexpr std::align_val_t kAlignment{kCacheLine};
  const Index count_;

 public:
  Element* const data;

  explicit Scratch(Index count, int threads = 1)
      : count_(count),
        data(static_cast<Element*>(operator new(count * threads * sizeof(Element), kAlignment))) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { operator delete(data, kAlignment); }

  Element* of(int thread) const { return data + thread * count_; }
};

}  // namespace
}  // namespace spiking
