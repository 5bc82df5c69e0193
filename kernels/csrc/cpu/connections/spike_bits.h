// Packs spikes into bits, and finds out on the way whether they are spikes at all.
#pragma once

#include "../base/storage.h"
#include "../base/work.h"

namespace spiking {
namespace {

// Bit i is set where lane i equals `value`.
template <class V, class Real>
SPIKING_INLINE std::uint64_t lanes_equal(V values, Real value) {
#if defined(__x86_64__)
  if constexpr (std::is_same_v<V, Floats>) {
#if SPIKING_VECTOR_BYTES == 64
    return _mm512_cmp_ps_mask(values, V{} + value, _CMP_EQ_OQ);
#elif SPIKING_VECTOR_BYTES == 32
    return _mm256_movemask_ps((V)(values == value));
#else
    return _mm_movemask_ps((V)(values == value));
#endif
  }
#endif
  std::uint64_t bits = 0;
  for (unsigned lane = 0; lane < sizeof(V) / sizeof(Real); ++lane) {
    bits |= std::uint64_t{values[lane] == value} << lane;
  }
  return bits;
}

template <class Stored>
struct SpikePacker {
  using Real = typename Format<Stored>::Real;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real), kWord = 64;

  // Returns whether the 64 values are all 0 or 1.
  static SPIKING_INLINE bool pack(const Stored* x, std::uint64_t& word) {
    std::uint64_t ones = 0, zeros = 0;
    for (Index at = 0; at < kWord; at += kLanes) {
      prefetch_for_later(x + at + 1024);
      const auto values = load(x + at, AllLanes{});
      ones |= lanes_equal(values, Real(1)) << at;
      zeros |= lanes_equal(values, Real(0)) << at;
    }
    word = ones;
    return (ones | zeros) == ~std::uint64_t{0};
  }

  static void run(const PackSpikes& call, int threads) {
    const Stored* x = static_cast<const Stored*>(call.x);
    auto* words = static_cast<std::uint64_t*>(call.bits);
    const Index whole = call.elements / kWord;
    Stored tail[kWord] = {};
    std::memcpy(tail, x + whole * kWord, call.elements % kWord * sizeof(Stored));
    bool binary = pack(tail, words[whole]);
    Index ones = __builtin_popcountll(words[whole]);
    words[whole + 1] = 0;

    threads = threads_for(call.elements / 4, threads);
    constexpr Index kWordsAtOnce = 512;
    std::atomic<Index> total{ones};
    binary &= all_tasks(divide_up(whole, kWordsAtOnce), threads, [&](Index task, int) {
      Index own = 0;
      bool fits = true;
      for (Index i = task * kWordsAtOnce; i < smaller(whole, (task + 1) * kWordsAtOnce); ++i) {
        words[i] = 0;
        fits = fits && pack(x + i * kWord, words[i]);
        own += __builtin_popcountll(words[i]);
      }
      total.fetch_add(own, std::memory_order_relaxed);
      return fits;
    });
    ones = total;
    *call.ones = binary ? ones : -1;
  }
};

// Sets up to 64 bits from `first` on, which must be 0. Another thread may own the bits around them.
SPIKING_INLINE void deposit(void* bits, Index first, Index count, std::uint64_t word) {
  auto* byte = static_cast<std::uint8_t*>(bits) + (first >> 3);
  const int shift = first & 7;
  if (count == 64 && !shift) return void(std::memcpy(byte, &word, sizeof word));
  word &= ~std::uint64_t{0} >> (64 - count);
  if (!shift && count % 8 == 0) {
    for (; word; word >>= 8) *byte++ = word;
    return;
  }
  for (std::uint8_t part = word << shift; part || (word >> (8 - shift)); ++byte) {
    if (part) __atomic_fetch_or(byte, part, __ATOMIC_RELAXED);
    part = word >> (8 - shift);
    word >>= 8;
  }
}

inline Index count_ones(const void* bits, Index count) {
  const auto* words = static_cast<const std::uint64_t*>(bits);
  Index ones = 0;
  for (Index i = 0; i < divide_up(count, 64); ++i) ones += __builtin_popcountll(words[i]);
  return ones;
}

// Calls body(offset, word) for the `count` bits from `first` on, 64 at a time.
template <class Body>
SPIKING_INLINE void for_each_word(const void* bits, Index first, Index count, Body body) {
  const int shift = first & 63;
  for (Index offset = 0; offset < count; offset += 64) {
    std::uint64_t pair[2];
    std::memcpy(pair, static_cast<const char*>(bits) + ((first + offset) >> 6) * 8, sizeof pair);
    const std::uint64_t word = pair[0] >> shift | pair[1] << 1 << (63 - shift);
    body(offset, word & ~std::uint64_t{0} >> (64 - smaller(count - offset, 64)));
  }
}

template <class Real>
struct SpikeUnpacker {
  using V = typename Format<Real>::Vector;
  using Mask = decltype(V{} < V{});
  static constexpr Index kLanes = kVectorBytes / sizeof(Real), kChunk = 4096;

  static void run(const UnpackSpikes& call, int threads) {
    Mask places;
    for (int lane = 0; lane < kLanes; ++lane) places[lane] = 1 << lane;
    all_tasks(divide_up(call.elements, kChunk), threads_for(call.elements / 8, threads),
              [&](Index chunk, int) {
                const Index stop = smaller(call.elements, (chunk + 1) * kChunk);
                for (Index at = chunk * kChunk; at < stop; at += kLanes) {
                  std::uint16_t set;
                  std::memcpy(&set, static_cast<const char*>(call.bits) + at / 8, sizeof set);
                  const Mask ones = (places & (set >> at % 8)) != 0;
                  store_up_to(static_cast<Real*>(call.x) + at, ones ? V{} + 1 : V{}, stop - at);
                }
                return true;
              });
  }
};

}  // namespace
}  // namespace spiking
