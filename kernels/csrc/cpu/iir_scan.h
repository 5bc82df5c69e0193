// The second-order synapse over all time steps, one tile at a time.
#pragma once

#include "tiles.h"

#include "../iir.h"

namespace spiking {
namespace {

template <class Stored>
struct IirScan {
  using Real = typename Format<Stored>::Real;
  using V = typename Format<Stored>::Vector;

  struct Synapses {
    V decay_m[kTileVectors], decay_s[kTileVectors], gain[kTileVectors];

    Synapses(const IirInputs& inputs, const Tile<Real>& tile) {
      tile.read(inputs.decay_m, decay_m);
      tile.read(inputs.decay_s, decay_s);
      tile.read(inputs.gain, gain);
    }
    SPIKING_INLINE IirCoefficients<V> operator[](Index i) const {
      return {decay_m[i], decay_s[i], gain[i]};
    }
  };

  struct States {
    IirState<V> of[kTileVectors];

    States(const Coefficient& u_from, const Coefficient& f_from, const Tile<Real>& tile) {
      V u[kTileVectors], f[kTileVectors];
      tile.read(u_from, u);
      tile.read(f_from, f);
      tile.each([&](Index i, Index, auto) { of[i] = {u[i], f[i]}; });
    }
    void write(void* u_to, void* f_to, const Tile<Real>& tile) const {
      tile.write(u_to, [&](Index i) { return of[i].u; });
      tile.write(f_to, [&](Index i) { return of[i].f; });
    }
  };

  static void forward(const IirForward& call, const Tile<Real> tile) {
    const IirInputs in = call.inputs;
    const Synapses synapses(in, tile);
    States state(in.u_initial, in.f_initial, tile);

    for (Index t = 0; t < in.extent.steps; ++t) {
      const Index next = smaller(t + 1, in.extent.steps - 1);
      const Stored* x = tile.template row<Stored>(in.x, t);
      const Stored* next_x = tile.template row<Stored>(in.x, next);
      Stored* y = tile.template row<Stored>(call.y, t);
      const Stored* next_y = tile.template row<Stored>(call.y, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        prefetch(next_y + at);
        store(y + at, iir_step(synapses[i], state.of[i], load(x + at, lanes)), lanes);
      });
    }
    state.write(call.u_final, call.f_final, tile);
  }

  template <bool Learning>
  static void backward(const IirBackward& call, const Tile<Real> tile) {
    const IirInputs in = call.inputs;
    const Synapses synapses(in, tile);
    States grad(call.grad_u_final, call.grad_f_final, tile);
    IirSensitivity<V> sensitivity[Learning ? kTileVectors : 1];
    if constexpr (Learning)
      tile.each([&](Index i, Index, auto) { sensitivity[i] = IirSensitivity<V>{}; });

    for (Index t = in.extent.steps - 1; t >= 0; --t) {
      const Index next = t > 0 ? t - 1 : 0;
      const Stored* x = tile.template row<Stored>(in.x, t);
      const Stored* next_x = tile.template row<Stored>(in.x, next);
      const Stored* grad_y = tile.template row<Stored>(call.grad_y, t);
      const Stored* next_grad_y = tile.template row<Stored>(call.grad_y, next);
      Stored* grad_x = tile.template row<Stored>(call.grad_x, t);
      const Stored* next_grad_x = tile.template row<Stored>(call.grad_x, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_grad_y + at);
        prefetch(next_grad_x + at);
        const V upstream = load(grad_y + at, lanes);
        if constexpr (Learning) {
          prefetch(next_x + at);
          const V input = load(x + at, lanes);
          store(grad_x + at, sensitivity[i].adjoint(synapses[i], grad.of[i], upstream, input),
                lanes);
        } else {
          store(grad_x + at, iir_adjoint(synapses[i], grad.of[i], upstream), lanes);
        }
      });
    }
    grad.write(call.grad_u_initial, call.grad_f_initial, tile);
    if constexpr (Learning) {
      const States initial(in.u_initial, in.f_initial, tile);
      tile.each([&](Index i, Index, auto) { sensitivity[i].add_initial_state(initial.of[i]); });
      tile.write(call.grad_decay_m, [&](Index i) { return sensitivity[i].total.decay_m; });
      tile.write(call.grad_decay_s, [&](Index i) { return sensitivity[i].total.decay_s; });
      tile.write(call.grad_gain, [&](Index i) { return sensitivity[i].total.gain; });
    }
  }

  static void run(const IirForward& call, int threads) {
    prefer_huge_pages<Stored>(call.y, call.inputs.extent);
    for_each_tile<Real>(call, threads, forward);
  }

  static void run(const IirBackward& call, int threads) {
    prefer_huge_pages<Stored>(call.grad_x, call.inputs.extent);
    for_each_tile<Real>(call, threads, call.grad_gain ? backward<true> : backward<false>);
  }
};

}  // namespace
}  // namespace spiking
