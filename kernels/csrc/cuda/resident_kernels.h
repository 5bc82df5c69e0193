// The stages of a resident step on a GPU. A block takes one sample through all time steps.
//
// The kernels that call these are generated. Every stage ends at a barrier, and values pass from
// stage to stage through global memory, which the block's cache holds.
#pragma once

#include "lanes.h"
#include "maths.h"

namespace spiking {

constexpr Index kInterval = 16;  // As in ir/stages.py.

template <int Buffers, int Matrices, int Numbers>
struct Resident {
  Index steps, samples, backward;
  Sequence buffers[Buffers];
  const void* matrices[Matrices];
  double numbers[Numbers];
};

template <class Real, class Call>
struct Block {
  const Call& call;

  template <class Body>
  static SPIKING_INLINE void each(int count, Body body) {
    const int threads = blockDim.x * blockDim.y;
    _Pragma("unroll 1") for (int i = threadIdx.y * blockDim.x + threadIdx.x; i < count;
                             i += threads) body(i);
    __syncthreads();
  }

  // `rows` is one of the four kinds in ir/stages.py.
  SPIKING_INLINE Real* row(int buffer, int rows, Index t) const {
    const Sequence& own = call.buffers[buffer];
    const Index row = rows == 0 ? 0 : rows == 1 ? t : rows == 2 ? t % kInterval : t / kInterval;
    return static_cast<Real*>(own.data) + opaque(blockIdx.x) * own.group_stride +
           row * own.step_stride;
  }

  template <class Map, int Width, class... Rows>
  SPIKING_INLINE void map(Rows... given) const {
    Real* const rows[] = {given...};
    Real number[Map::kNumbers];
    SPIKING_UNROLLED(n, Map::kNumbers) number[n] = static_cast<Real>(call.numbers[n]);
    each(Width, [&](int i) {
      Real x[Map::kReads + 1], y[Map::kWrites];
      SPIKING_UNROLLED(n, Map::kReads) x[n] = rows[n][i];
      Map::apply(x, number, y);
      SPIKING_UNROLLED(n, Map::kWrites) {
        Real& to = rows[Map::kReads + n][i];
        to = Map::adds(n) ? to + y[n] : y[n];
      }
    });
  }

  template <int Rows, int Sources, int Targets>
  SPIKING_INLINE void product(const Real* from, Real* to, const void* matrix) const {
    each(Rows * Targets, [&](int i) {
      const Real* weight = static_cast<const Real*>(matrix) + i % Targets;
      const Real* x = from + i / Targets * Sources;
      Real sum = 0;
      _Pragma("unroll 8") for (int k = 0; k < Sources; ++k) sum += weight[k * Targets] * x[k];
      to[i] = sum;
    });
  }

  // The sum, the maximum, or the index of the first maximum. NaN counts as the largest.
  template <int Kind, int Outer, int Count, int Inner>
  SPIKING_INLINE void reduce(const Real* from, Real* to) const {
    each(Outer * Inner, [&](int i) {
      const Real* x = from + i / Inner * Count * Inner + i % Inner;
      Real found = x[0];
      int first = 0;
      _Pragma("unroll 4") for (int k = 1; k < Count; ++k) {
        const Real next = x[k * Inner];
        if (Kind == 0) found += next;
        if (Kind > 0 && found == found && !(next <= found)) found = next, first = k;
      }
      to[i] = Kind == 2 ? static_cast<Real>(first) : found;
    });
  }

  template <int Numbered, int Outer, int Count, int Inner>
  SPIKING_INLINE void repeat(const Real* from, Real* to) const {
    each(Outer * Count * Inner, [&](int i) {
      const Real value = from[i / (Count * Inner) * Inner + i % Inner];
      to[i] = Numbered ? value + static_cast<Real>(i / Inner % Count) : value;
    });
  }

  template <int Outer, int From, int FromStart, int To, int ToStart, int Length>
  SPIKING_INLINE void copy(const Real* from, Real* to) const {
    each(Outer * To, [&](int i) {
      const int at = i % To - ToStart;
      to[i] = at >= 0 && at < Length ? from[i / To * From + FromStart + at] : 0;
    });
  }
};

}  // namespace spiking
