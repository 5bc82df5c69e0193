// The LIF family over all time steps, one tile at a time.
#pragma once

#include "norm_scan.h"
#include "tiles.h"

#include "../lif.h"

namespace spiking {
namespace {

// That of `LIF()`. It gets a backward pass of its own, whose loops have no branches.
constexpr LifVariant kDefaultVariant{Leak::kRate, true, true, false, Surrogate::kSigmoid};

template <class Stored>
struct LifScan {
  using Real = typename Format<Stored>::Real;
  using V = typename Format<Stored>::Vector;

  struct Neurons {
    V leak[kTileVectors], threshold[kTileVectors];
    NormalisedTile<Real> norm;

    Neurons(const LifInputs& inputs, const Tile<Real>& tile) {
      tile.read(inputs.leak, leak);
      tile.read(inputs.threshold, threshold);
      if (inputs.norm.scale) norm.read(inputs.norm, tile);
    }

    template <bool Normalised>
    SPIKING_INLINE V current(Index i, V x) const {
      return Normalised ? norm.current(i, x) : x;
    }
  };

  static Index checkpoint_offset(const Extent& extent, Index step) {
    return (step / kCheckpointInterval - 1) * extent.groups * extent.width;
  }

  template <bool Normalised>
  static void forward(const LifForward& call, const Tile<Real> tile) {
    const LifInputs in = call.inputs;
    const Real rest = in.rest;
    const Neurons neurons(in, tile);
    V v[kTileVectors];
    tile.read(in.v_initial, v);

    for (Index t = 0; t < in.extent.steps; ++t) {
      if (t > 0 && t % kCheckpointInterval == 0) {
        tile.write(static_cast<Real*>(call.checkpoints) + checkpoint_offset(in.extent, t),
                   [&](Index i) { return v[i]; });
      }
      const Index next = smaller(t + 1, in.extent.steps - 1);
      const Stored* x = tile.template row<Stored>(in.x, t);
      const Stored* next_x = tile.template row<Stored>(in.x, next);
      Stored* spikes = tile.template row<Stored>(call.spikes, t);
      const Stored* next_spikes = tile.template row<Stored>(call.spikes, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        prefetch(next_spikes + at);
        const Lif<V, Real> lif{in.variant, rest, 0, neurons.leak[i], neurons.threshold[i]};
        const V h = lif.charge(v[i], neurons.template current<Normalised>(i, load(x + at, lanes)));
        const V spike = lif.fire(h);
        v[i] = lif.reset(v[i], h, spike);
        store(spikes + at, spike, lanes);
      });
      if (Real* trace = tile.template row<Real>(call.trace, t)) {
        tile.each([&](Index i, Index at, auto lanes) { store(trace + at, v[i], lanes); });
      }
    }
    tile.write(call.v_final, [&](Index i) { return v[i]; });
  }

  // What the adjoint needs of the steps between two checkpoints.
  struct Replay {
    V h[kCheckpointInterval][kTileVectors], drive[kCheckpointInterval][kTileVectors];
  };

  template <bool Learning, bool Normalised, bool Default = false>
  static void replay(const LifBackward& call, const Tile<Real> tile, const Neurons& neurons,
                     Index first, Index last, Replay& out) {
    const LifInputs in = call.inputs;
    const LifVariant variant = Default ? kDefaultVariant : in.variant;
    const Real rest = in.rest;
    const Real* checkpoints = static_cast<const Real*>(call.checkpoints);
    V v[kTileVectors];
    tile.read(
        first ? Coefficient{checkpoints + checkpoint_offset(in.extent, first), 1, 0} : in.v_initial,
        v);

    for (Index t = first; t <= last; ++t) {
      const Stored* x = tile.template row<Stored>(in.x, t);
      const Stored* next_x = tile.template row<Stored>(in.x, smaller(t + 1, last));
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        const Lif<V, Real> lif{variant, rest, 0, neurons.leak[i], neurons.threshold[i]};
        const V input = neurons.template current<Normalised>(i, load(x + at, lanes));
        const V h = lif.charge(v[i], input);
        if constexpr (Learning) out.drive[t - first][i] = lif.drive(v[i], input);
        out.h[t - first][i] = h;
        v[i] = lif.reset(v[i], h, lif.fire(h));
      });
    }
  }

  // A replay waits for memory and the adjoint does not, so the adjoint fetches the next replay's
  // input: the interval before this one, or else the last interval of the tile that follows.
  static const Stored* row_of_next_replay(const LifInputs& in, const Tile<Real>& tile, Index t) {
    if (t >= kCheckpointInterval) return tile.template row<Stored>(in.x, t - kCheckpointInterval);
    const Index last = in.extent.steps - 1;
    const Index step = smaller(last - last % kCheckpointInterval + t, last);
    return tile.template row<Stored>(in.x, step) + tile.width;
  }

  template <Surrogate Kind, bool Learning, bool Default = false>
  static void backward(const LifBackward& call, const Tile<Real> tile) {
    const LifInputs in = call.inputs;
    const Real rest = in.rest, sharpness = in.sharpness;
    LifVariant variant = Default ? kDefaultVariant : in.variant;
    variant.surrogate = Kind;
    const Neurons neurons(in, tile);
    Replay replayed;
    V grad_v[kTileVectors], grad_rate[kTileVectors], grad_threshold[kTileVectors];
    V grad_shift[kTileVectors], grad_scale[kTileVectors];
    // Not a template argument, which would add half to the time that compiling takes.
    const bool normalised = Learning && in.norm.scale;
    tile.read(call.grad_v_final, grad_v);
    if (normalised) {
      tile.read({}, grad_shift);
      tile.read({}, grad_scale);
    }
    if constexpr (Learning) {
      tile.read({}, grad_rate);
      tile.read({}, grad_threshold);
    }

    for (Index t = in.extent.steps - 1; t >= 0; --t) {
      const Index slot = t % kCheckpointInterval;
      if (t == in.extent.steps - 1 || slot == kCheckpointInterval - 1) {
        (normalised ? replay<true, true> : replay<Learning, false, Default>)(call, tile, neurons,
                                                                             t - slot, t, replayed);
      }
      if (const Real* grad_trace = tile.template row<Real>(call.grad_trace, t)) {
        tile.each(
            [&](Index i, Index at, auto lanes) { grad_v[i] += load(grad_trace + at, lanes); });
      }
      const Index next = t > 0 ? t - 1 : 0;
      const Stored* x = tile.template row<Stored>(in.x, t);
      const Stored* later_x = row_of_next_replay(in, tile, t);
      const Stored* grad_spikes = tile.template row<Stored>(call.grad_spikes, t);
      const Stored* next_grad_spikes = tile.template row<Stored>(call.grad_spikes, next);
      Stored* grad_x = tile.template row<Stored>(call.grad_x, t);
      const Stored* next_grad_x = tile.template row<Stored>(call.grad_x, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_grad_spikes + at);
        prefetch(next_grad_x + at);
        prefetch_for_later(later_x + at);
        const Lif<V, Real> lif{variant, rest, sharpness, neurons.leak[i], neurons.threshold[i]};
        const auto grad =
            lif.adjoint(replayed.h[slot][i], load(grad_spikes + at, lanes), grad_v[i]);
        grad_v[i] = grad.v_before;
        store(grad_x + at, normalised ? grad.x * neurons.norm.scale[i] : grad.x, lanes);
        if (normalised) {
          grad_shift[i] += grad.x;
          grad_scale[i] += grad.x * (load(x + at, lanes) - neurons.norm.mean[i]);
        }
        if constexpr (Learning) {
          grad_rate[i] += grad.driven * replayed.drive[slot][i];
          grad_threshold[i] += grad.threshold;
        }
      });
    }
    tile.write(call.grad_v_initial, [&](Index i) { return grad_v[i]; });
    if constexpr (Learning) {
      tile.write(call.grad_rate, [&](Index i) { return grad_rate[i]; });
      tile.write(call.grad_threshold, [&](Index i) { return grad_threshold[i]; });
      tile.write(call.grad_shift, [&](Index i) { return grad_shift[i] * neurons.norm.kept[i]; });
      tile.write(call.grad_scale, [&](Index i) { return grad_scale[i] * neurons.norm.kept[i]; });
    }
  }

  template <bool Learning>
  static auto backward_for(Surrogate kind) {
    switch (kind) {
      case Surrogate::kSigmoid:
        return backward<Surrogate::kSigmoid, Learning>;
      case Surrogate::kATan:
        return backward<Surrogate::kATan, Learning>;
      case Surrogate::kFastSigmoid:
        return backward<Surrogate::kFastSigmoid, Learning>;
      case Surrogate::kTriangle:
        return backward<Surrogate::kTriangle, Learning>;
      default:
        return backward<Surrogate::kGaussian, Learning>;
    }
  }

  static void run(const LifForward& call, int threads) {
    prefer_huge_pages<Stored>(call.spikes, call.inputs.extent);
    prefer_huge_pages<Real>(call.trace, call.inputs.extent);
    for_each_tile<Real>(call, threads, call.inputs.norm.scale ? forward<true> : forward<false>);
  }

  static void run(const LifBackward& call, int threads) {
    const LifVariant variant = call.inputs.variant;
    auto scan = backward_for<false>(variant.surrogate);
    if (call.grad_rate) {
      scan = backward_for<true>(variant.surrogate);
    } else if (!std::memcmp(&variant, &kDefaultVariant, sizeof variant)) {
      scan = backward<kDefaultVariant.surrogate, false, true>;
    }
    prefer_huge_pages<Stored>(call.grad_x, call.inputs.extent);
    for_each_tile<Real>(call, threads, scan);
  }
};

}  // namespace
}  // namespace spiking
