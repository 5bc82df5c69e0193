// One map of a resident step, on a few samples. It is all that has to be compiled for such a step.
#pragma once

#include "../base/maths.h"

namespace spiking {
namespace {

template <class Map, class Real>
void run_map(const SampleRows* buffers, Index samples, Index width, const double* numbers) {
  using V = typename Format<Real>::Vector;
  constexpr Index kLanes = kVectorBytes / sizeof(Real);
  constexpr int kBuffers = Map::kReads + Map::kWrites;
  V number[Map::kNumbers];
  for (int n = 0; n < Map::kNumbers; ++n) number[n] = fill<V>(numbers[n]);

  for (Index sample = 0; sample < samples; ++sample) {
    Real* rows[kBuffers];
    SPIKING_UNROLL for (int n = 0; n < kBuffers; ++n) {
      rows[n] = static_cast<Real*>(buffers[n].data) + sample * buffers[n].stride;
    }
    const auto compute = [&](Index at, auto lanes, V* y) SPIKING_LAMBDA {
      V x[Map::kReads + 1];
      SPIKING_UNROLL for (int n = 0; n < Map::kReads; ++n) x[n] = load(rows[n] + at, lanes);
      Map::apply(x, number, y);
      SPIKING_UNROLL for (int n = 0; n < Map::kWrites; ++n) {
        if (Map::adds(n)) y[n] = load(rows[Map::kReads + n] + at, lanes) + y[n];
      }
    };
    const auto write = [&](Index at, auto lanes, const V* y) SPIKING_LAMBDA {
      SPIKING_UNROLL for (int n = 0; n < Map::kWrites; ++n)
          store(rows[Map::kReads + n] + at, y[n], lanes);
    };
    V y[Map::kWrites], last[Map::kWrites];
    if (width < kLanes) {
      compute(0, FirstLanes{width}, y), write(0, FirstLanes{width}, y);
      continue;
    }
    // Part of a vector is slow to store. So the last one overlaps, and is read before any write.
    compute(width - kLanes, AllLanes{}, last);
    for (Index at = 0; at + kLanes < width; at += kLanes)
      compute(at, AllLanes{}, y), write(at, AllLanes{}, y);
    write(width - kLanes, AllLanes{}, last);
  }
}

}  // namespace
}  // namespace spiking
