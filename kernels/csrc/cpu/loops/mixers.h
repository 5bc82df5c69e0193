// The mixers of a resident step, apart from products, on one sample. ir/step.py has their geometry.
#pragma once

#include "../base/storage.h"
#include "../base/work.h"

namespace spiking {
namespace {

template <class Real>
struct Mixers {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real);
  // A long sum is taken in so many interleaved parts, whatever the instruction set.
  static constexpr Index kParts = 16;

  static SPIKING_INLINE Real sum_of(const Real* x, Index count) {
    Real total = 0;
    Index k = 0;
    if (count >= kParts) {
      V parts[kParts / kLanes] = {};
      for (; k + kParts <= count; k += kParts) {
        SPIKING_UNROLL for (Index i = 0; i < kParts / kLanes; ++i) {
          parts[i] += load(x + k + i * kLanes, AllLanes{});
        }
      }
      SPIKING_UNROLL for (Index i = 0; i < kParts; ++i) total += parts[i / kLanes][i % kLanes];
    }
    for (; k < count; ++k) total += x[k];
    return total;
  }

  static void sum(const Real* from, Real* to, const Index* geometry) {
    const Index outer = geometry[0], count = geometry[1], inner = geometry[2];
    for (Index o = 0; o < outer; ++o, from += count * inner, to += inner) {
      if (inner == 1) *to = sum_of(from, count);
      for (Index at = 0; inner > 1 && at < inner; at += kLanes) {
        V total{};
        for (Index k = 0; k < count; ++k) total += load_up_to(from + k * inner + at, inner - at);
        store_up_to(to + at, total, inner - at);
      }
    }
  }

  // The maximum, or the index of the first. NaN counts as the largest. Each lane has a group of
  // its own, since a branch for each comparison would be mispredicted too often.
  template <bool WantsIndex>
  static void largest(const Real* from, Real* to, const Index* geometry) {
    const Index count = geometry[1], inner = geometry[2], groups = geometry[0] * inner;
    for (Index done = 0; done < groups; done += kLanes) {
      const Real* starts[kLanes];
      for (Index lane = 0; lane < kLanes; ++lane) {
        const Index group = smaller(done + lane, groups - 1);
        starts[lane] =
            from + (inner == 1 ? group * count : group / inner * count * inner + group % inner);
      }
      V best{}, first{};
      for (Index k = 0; k < count; ++k) {
        V next;
        SPIKING_UNROLL for (Index lane = 0; lane < kLanes; ++lane) next[lane] =
            starts[lane][k * inner];
        if (k == 0) best = next;
        const auto wins = (best == best) & ~(next <= best);
        best = wins ? next : best, first = wins ? Real(k) - V{} : first;
      }
      store_up_to(to + done, WantsIndex ? first : best, groups - done);
    }
  }

  template <bool Numbered>
  static void repeat(const Real* from, Real* to, const Index* geometry) {
    const Index outer = geometry[0], count = geometry[1], inner = geometry[2];
    V lanes;
    for (Index lane = 0; lane < kLanes; ++lane) lanes[lane] = lane;
    for (Index o = 0; o < outer; ++o, from += inner, to += count * inner) {
      for (Index at = 0; inner == 1 && at < count; at += kLanes) {
        store_up_to(to + at, Numbered ? *from + Real(at) + lanes : *from - V{}, count - at);
      }
      for (Index at = 0; inner > 1 && at < inner; at += kLanes) {
        const V values = load_up_to(from + at, inner - at);
        for (Index k = 0; k < count; ++k) {
          store_up_to(to + k * inner + at, Numbered ? values + Real(k) : values, inner - at);
        }
      }
    }
  }

  static void copy(const Real* from, Real* to, const Index* geometry) {
    const Index outer = geometry[0], to_length = geometry[3], length = geometry[5];
    if (length < to_length) std::memset(to, 0, outer * to_length * sizeof(Real));
    from += geometry[2], to += geometry[4];
    for (Index o = 0; o < outer; ++o, from += geometry[1], to += to_length) {
      for (Index at = 0; at < length; at += kLanes) {
        store_up_to(to + at, load_up_to(from + at, length - at), length - at);
      }
    }
  }
};

}  // namespace
}  // namespace spiking
