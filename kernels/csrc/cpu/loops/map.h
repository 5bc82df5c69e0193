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
    const auto run = [&](Index at, auto lanes) SPIKING_LAMBDA {
      V x[Map::kReads + 1], y[Map::kWrites];
      SPIKING_UNROLL for (int n = 0; n < Map::kReads; ++n) x[n] = load(rows[n] + at, lanes);
      Map::apply(x, number, y);
      SPIKING_UNROLL for (int n = 0; n < Map::kWrites; ++n) {
        Real* to = rows[Map::kReads + n] + at;
        store(to, Map::adds(n) ? load(to, lanes) + y[n] : y[n], lanes);
      }
    };
    Index at = 0;
    for (; at + kLanes <= width; at += kLanes) run(at, AllLanes{});
    if (at < width) run(at, FirstLanes{width - at});
  }
}

}  // namespace
}  // namespace spiking
