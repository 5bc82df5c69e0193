// The two passes of batch norm that cannot be part of the LIF scan, since they involve all neurons.
#pragma once

#include "../loops/tiles.h"

namespace spiking {
namespace {

template <class Stored>
struct NormScan {
  using Real = typename Format<Stored>::Real;
  using V = typename Format<Stored>::Vector;

  // Welford's update, which stays accurate when the mean is far larger than the spread.
  static void moments(const NormMoments& shared, const Tile<Real> tile) {
    const NormMoments call = shared;
    V mean[kTileVectors], squares[kTileVectors];
    tile.read({}, mean);
    tile.read({}, squares);
    for (Index t = 0; t < call.extent.steps; ++t) {
      const Stored* x = tile.template row<Stored>(call.x, t);
      const Stored* next_x =
          tile.template row<Stored>(call.x, smaller(t + 1, call.extent.steps - 1));
      const Real share = Real(1) / (t + 1);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        const V value = load(x + at, lanes), distance = value - mean[i];
        mean[i] += distance * share;
        squares[i] += distance * (value - mean[i]);
      });
    }
    tile.write(call.mean, mean);
    tile.write(call.squares, squares);
  }

  static void backward(const NormBackward& shared, const Tile<Real> tile) {
    const NormBackward call = shared;
    V mean[kTileVectors], slope[kTileVectors], offset[kTileVectors];
    tile.read(call.mean, mean);
    tile.read(call.slope, slope);
    tile.read(call.offset, offset);
    for (Index t = 0; t < call.extent.steps; ++t) {
      const Index next = smaller(t + 1, call.extent.steps - 1);
      const Stored* x = tile.template row<Stored>(call.x, t);
      const Stored* next_x = tile.template row<Stored>(call.x, next);
      Stored* grad_x = tile.template row<Stored>(call.grad_x, t);
      const Stored* next_grad_x = tile.template row<Stored>(call.grad_x, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        prefetch(next_grad_x + at);
        const V through_statistics = (load(x + at, lanes) - mean[i]) * slope[i] + offset[i];
        store(grad_x + at, load(grad_x + at, lanes) + through_statistics, lanes);
      });
    }
  }

  static void run(const NormMoments& call, int threads) {
    for_each_tile<Real>(call, call.extent, threads, moments);
  }

  static void run(const NormBackward& call, int threads) {
    for_each_tile<Real>(call, call.extent, threads, backward);
  }
};

}  // namespace
}  // namespace spiking
