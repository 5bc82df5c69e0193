// Adds up the rows of a matrix in their order, as the gradient of a shared coefficient needs.
#pragma once

#include "../base/storage.h"
#include "../base/work.h"

namespace spiking {
namespace {

template <class Real>
struct RowSummer {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real), kVectors = 4;
  // Runs of so many rows are summed first, which keeps the rounding of a long sum small.
  static constexpr Index kRun = 128;

  static void run(const RowSums& call, int threads) {
    const Index chunks = divide_up(call.width, kVectors * kLanes);
    all_tasks(chunks, smaller(chunks, threads_for(call.rows * call.width / 16, threads)),
              [&](Index chunk, int) {
                const Index first = chunk * kVectors * kLanes, left = call.width - first;
                const Real* row = static_cast<const Real*>(call.matrix) + first;
                V totals[kVectors] = {};
                for (Index done = 0; done < call.rows; done += kRun) {
                  V sums[kVectors] = {};
                  for (Index n = 0; n < smaller(kRun, call.rows - done); ++n, row += call.width) {
                    SPIKING_UNROLL for (Index i = 0; i < kVectors; ++i) sums[i] +=
                        load_up_to(row + i * kLanes, left - i * kLanes);
                  }
                  SPIKING_UNROLL for (Index i = 0; i < kVectors; ++i) totals[i] += sums[i];
                }
                for (Index i = 0; i < kVectors; ++i) {
                  store_up_to(static_cast<Real*>(call.sums) + first + i * kLanes, totals[i],
                              left - i * kLanes);
                }
                return true;
              });
  }
};

}  // namespace
}  // namespace spiking
