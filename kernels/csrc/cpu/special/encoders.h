// The encoders in which each step depends on the one before. Columns are independent, and the
// loops over them are the compiler's to vectorise.
#pragma once

#include "../base/work.h"

namespace spiking {
namespace {

template <class Real>
struct Encoders {
  static constexpr Index kTile = 128;

  // Calls body(first column, columns) for each tile.
  template <class Body>
  static void for_each_tile(Index steps, Index columns, int threads, Body body) {
    all_tasks(divide_up(columns, kTile), threads_for(steps * columns, threads),
              [&](Index tile, int) {
                body(tile * kTile, smaller(kTile, columns - tile * kTile));
                return true;
              });
  }

  static void run(const StepForward& call, int threads) {
    for_each_tile(call.steps, call.columns, threads, [&](Index first, Index width) {
      const Real* x = static_cast<const Real*>(call.x) + first;
      const Real* threshold = static_cast<const Real*>(call.threshold) + first;
      Real* spikes = static_cast<Real*>(call.spikes) + first;
      Real base[kTile];
      std::memcpy(base, x, width * sizeof(Real));
      for (Index step = 0; step < call.steps; ++step, x += call.columns, spikes += call.columns) {
        for (Index k = 0; k < width; ++k) {
          const Real spike = (x[k] > base[k] + threshold[k]) - (x[k] < base[k] - threshold[k]);
          spikes[k] = spike;
          base[k] += spike * threshold[k];
        }
      }
    });
  }

  static void run(const BensSpiker& call, int threads) {
    const Real* filter = static_cast<const Real*>(call.filter);
    const Real threshold = call.threshold;
    for_each_tile(call.steps, call.columns, threads, [&](Index first, Index width) {
      Real* rest = static_cast<Real*>(call.rest) + first;
      Real* spikes = static_cast<Real*>(call.spikes) + first;
      for (Index step = 0; step < call.steps;
           ++step, rest += call.columns, spikes += call.columns) {
        const Index taps = smaller(call.taps, call.steps - step);
        Real with[kTile] = {}, without[kTile] = {};
        for (Index tap = 0; tap < taps; ++tap) {
          for (Index k = 0; k < width; ++k) {
            with[k] += std::fabs(rest[tap * call.columns + k] - filter[tap]);
            without[k] += std::fabs(rest[tap * call.columns + k]);
          }
        }
        for (Index k = 0; k < width; ++k) spikes[k] = with[k] <= threshold * without[k];
        for (Index tap = 0; tap < taps; ++tap) {
          for (Index k = 0; k < width; ++k) rest[tap * call.columns + k] -= spikes[k] * filter[tap];
        }
      }
    });
  }
};

}  // namespace
}  // namespace spiking
