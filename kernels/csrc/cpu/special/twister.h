// The Mersenne Twister MT19937 of Matsumoto and Nishimura, a vector at a time. It continues the
// stream of one of torch's CPU generators, so it draws the very numbers that torch would.
#pragma once

#include "../base/vectors.h"
#include "../base/work.h"

namespace spiking {

// kernels/special/draws.py has the same call.
struct UniformDraws {
  void* state;  // As `Generator.get_state` gives it.
  Index count;
  Index is_wide;              // Whether a number has 53 bits from two words, or 24 from one.
  const void* probabilities;  // If either is given, the result is whether the number is below it.
  double probability;         // Negative if it is not given.
  void* drawn;
};

namespace {

template <class Real>
struct Twister {
  static constexpr Index kWords = 624, kShift = 397, kLanes = kVectorBytes / 4;

  struct State {
    std::uint64_t seed;
    std::int32_t left, seeded;  // `left` is one more than the words that remain.
    std::uint64_t next, words[kWords];
  };

  static SPIKING_INLINE Bits32 read(const std::uint32_t* from) {
    Bits32 words;
    std::memcpy(&words, from, sizeof words);
    return words;
  }

  // The new words follow the old ones, so that the recurrence never wraps around.
  static void twist(std::uint32_t* words) {
    for (Index at = 0; at < kWords; at += kLanes) {
      const Bits32 mixed = (read(words + at) & 0x80000000u) | (read(words + at + 1) & 0x7fffffffu);
      const Bits32 fresh = read(words + at + kShift) ^ mixed >> 1 ^ (-(mixed & 1u) & 0x9908b0dfu);
      std::memcpy(words + kWords + at, &fresh, sizeof fresh);
    }
    std::memcpy(words, words + kWords, kWords * sizeof *words);
  }

  static void temper(const std::uint32_t* words, Index count, std::uint32_t* to) {
    for (Index at = 0; at < count; at += kLanes) {
      Bits32 y = read(words + at);
      y ^= y >> 11;
      y ^= y << 7 & 0x9d2c5680u;
      y ^= y << 15 & 0xefc60000u;
      y ^= y >> 18;
      std::memcpy(to + at, &y, sizeof y);
    }
  }

  template <class Uniform>
  static SPIKING_INLINE void convert(const UniformDraws& call, Index first, Index count,
                                     Uniform uniform) {
    Real* drawn = static_cast<Real*>(call.drawn) + first;
    const double probability = call.probability;
    if (call.probabilities) {
      const Real* own = static_cast<const Real*>(call.probabilities) + first;
#pragma omp simd
      for (Index i = 0; i < count; ++i) drawn[i] = uniform(i) < own[i] ? Real(1) : Real(0);
    } else if (probability >= 0) {
#pragma omp simd
      for (Index i = 0; i < count; ++i) drawn[i] = uniform(i) < probability ? Real(1) : Real(0);
    } else {
#pragma omp simd
      for (Index i = 0; i < count; ++i) drawn[i] = uniform(i);
    }
  }

  static void run(const UniformDraws& call, int) {
    State& state = *static_cast<State*>(call.state);
    std::uint32_t words[2 * kWords] = {}, ready[2 * kWords + kLanes];
    for (Index i = 0; i < kWords; ++i) words[i] = state.words[i];
    for (Index first = 0; first < call.count; first += kWords) {
      const Index count = smaller(kWords, call.count - first), wanted = count << call.is_wide;
      for (Index found = 0; found < wanted;) {
        if (state.left == 1) twist(words), state.left = kWords + 1, state.next = 0;
        const Index taken = smaller(wanted - found, state.left - 1);
        temper(words + state.next, taken, ready + found);
        found += taken, state.left -= taken, state.next += taken;
      }
      if (call.is_wide) {
        convert(call, first, count, [&](Index i) SPIKING_LAMBDA {
          const double low = std::int32_t(ready[2 * i + 1] - 0x80000000u) + 0x1p31;
          return std::int32_t(ready[2 * i] & 0x1fffffu) * 0x1p-21 + low * 0x1p-53;
        });
      } else {
        convert(call, first, count, [&](Index i) SPIKING_LAMBDA {
          return std::int32_t(ready[i] & 0xffffffu) * 0x1p-24f;
        });
      }
    }
    for (Index i = 0; i < kWords; ++i) state.words[i] = words[i];
  }
};

}  // namespace
}  // namespace spiking
