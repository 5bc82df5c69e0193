// The two passes of batch norm that cannot be part of the LIF scan, since they involve all neurons.
#pragma once

#include "tiles.h"

namespace spiking {
namespace {

template <class Stored>
struct NormScan {
  using Real = typename Format<Stored>::Real;
  using V = typename Format<Stored>::Vector;

  // Welford's update, which stays accurate when the mean is far larger than the spread.
  static void moments(const NormMoments& call, const Tile<Real> tile) {
    const NormInputs in = call.inputs;
    V mean[kTileVectors], squares[kTileVectors];
    tile.read({}, mean);
    tile.read({}, squares);
    for (Index t = 0; t < in.extent.steps; ++t) {
      const Stored* x = tile.template row<Stored>(in.x, t);
      const Stored* next_x = tile.template row<Stored>(in.x, smaller(t + 1, in.extent.steps - 1));
      const Real share = Real(1) / (t + 1);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        const V value = load(x + at, lanes), distance = value - mean[i];
        mean[i] += distance * share;
        squares[i] += distance * (value - mean[i]);
      });
    }
    tile.write(call.mean, [&](Index i) { return mean[i]; });
    tile.write(call.squares, [&](Index i) { return squares[i]; });
  }

  static void backward(const NormBackward& call, const Tile<Real> tile) {
    const NormInputs in = call.inputs;
    V mean[kTileVectors], slope[kTileVectors], offset[kTileVectors];
    tile.read_channels(call.mean, call.channels, mean);
    tile.read_channels(call.slope, call.channels, slope);
    tile.read_channels(call.offset, call.channels, offset);
    for (Index t = 0; t < in.extent.steps; ++t) {
      const Index next = smaller(t + 1, in.extent.steps - 1);
      const Stored* x = tile.template row<Stored>(in.x, t);
      const Stored* next_x = tile.template row<Stored>(in.x, next);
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
    for_each_tile<Real>(call, threads, moments);
  }

  static void run(const NormBackward& call, int threads) {
    for_each_tile<Real>(call, threads, backward);
  }
};

// What batch norm and dropout do to the input of each neuron of a tile.
template <class Real>
struct NormalisedTile {
  using V = typename Format<Real>::Vector;
  V kept[kTileVectors], scale[kTileVectors], shift[kTileVectors], mean[kTileVectors];

  void read(const Norm& norm, const Tile<Real>& tile) {
    tile.read_channels(norm.scale, norm.channels, scale);
    tile.read_channels(norm.shift, norm.channels, shift);
    tile.read_channels(norm.mean, norm.channels, mean);
    tile.read({nullptr, 0, 1}, kept);
    if (!norm.seed) return;
    const std::uint32_t first = norm.seed[0], second = norm.seed[1], dropped = norm.dropped;
    tile.each([&](Index i, Index at, auto) {
      for (std::uint32_t lane = 0; lane < Tile<Real>::kLanes; ++lane) {
        const std::uint32_t neuron = static_cast<std::uint32_t>(tile.neuron + at) + lane;
        kept[i][lane] = mix(mix(neuron ^ first) ^ second) >> 8 >= dropped ? 1 : 0;
      }
      scale[i] *= kept[i];
      shift[i] *= kept[i];
    });
  }

  SPIKING_INLINE V current(Index i, V x) const { return x * scale[i] + shift[i]; }

  // The hash of kernels/reference.py.
  static SPIKING_INLINE std::uint32_t mix(std::uint32_t bits) {
    bits = (bits ^ bits >> 16) * 0x21f0aaadu;
    bits = (bits ^ bits >> 15) * 0x735a2d97u;
    return bits ^ bits >> 15;
  }
};

}  // namespace
}  // namespace spiking
