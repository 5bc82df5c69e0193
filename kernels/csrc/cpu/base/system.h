// What the processor and the operating system must be asked for.
#pragma once

#include "entry.h"

namespace spiking {
namespace {

// Decaying state passes through the denormal range, where arithmetic is up to a hundred times
// slower. Treats denormals as zero on this thread, then puts the caller's mode back.
class FlushDenormals {
 public:
  FlushDenormals() : saved_(mode()) { set_mode(saved_ | kFlush); }
  ~FlushDenormals() { set_mode(saved_); }

 private:
#if defined(__x86_64__)
  static constexpr std::uint64_t kFlush = 0x8040;
  static std::uint64_t mode() { return _mm_getcsr(); }
  static void set_mode(std::uint64_t bits) { _mm_setcsr(static_cast<unsigned>(bits)); }
#elif defined(__aarch64__)
  static constexpr std::uint64_t kFlush = 1 << 24;
  static std::uint64_t mode() {
    std::uint64_t bits;
    asm volatile("mrs %0, fpcr" : "=r"(bits));
    return bits;
  }
  static void set_mode(std::uint64_t bits) {
    asm volatile("msr fpcr, %0" : : "r"(bits) : "memory");
  }
#else
  static constexpr std::uint64_t kFlush = 0;
  static std::uint64_t mode() { return 0; }
  static void set_mode(std::uint64_t) {}
#endif
  std::uint64_t saved_;
};

// Faulting a fresh output in, 4 KiB at a time, can take as long as computing it.
inline void prefer_huge_pages([[maybe_unused]] void* output, [[maybe_unused]] Index bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kHugePage = 2 << 20;
  const auto start = reinterpret_cast<std::uintptr_t>(output);
  const auto first = (start + kHugePage - 1) & ~(kHugePage - 1);
  const auto last = (start + bytes) & ~(kHugePage - 1);
  if (start && first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

template <class Stored>
void prefer_huge_pages(const Sequence& output, const Extent& extent) {
  prefer_huge_pages(output.data, extent.groups * extent.steps * extent.width * sizeof(Stored));
}

// For rows that lie far apart, where the processor's own prefetcher does not look.
SPIKING_INLINE void prefetch(const void* address) { __builtin_prefetch(address, 0, 3); }
SPIKING_INLINE void prefetch_for_later(const void* address) { __builtin_prefetch(address, 0, 2); }

}  // namespace
}  // namespace spiking
