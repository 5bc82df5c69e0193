// One time step of the IF, LIF, parametric LIF and reset-filter neuron, and of its adjoint.
// The forward arithmetic is kernels/reference.py's, operation by operation: spikes must be equal.
#pragma once

#include "calls.h"
#include "surrogate.h"

namespace spiking {

// Everything is inlined, so the branches on a constant `variant` vanish.
template <class V, class Real>
struct Lif {
  LifVariant variant;
  Real rest, sharpness;
  V leak, threshold;

  // amount / tau. Dividing and multiplying by the rate round differently, so both are offered.
  SPIKING_INLINE V leaked(V amount) const {
    return variant.leak == Leak::kTau ? amount / leak : amount * leak;
  }

  SPIKING_INLINE bool filters() const { return variant.leak == Leak::kResetFilter; }

  // What the rate multiplies: 1 / tau in charge(), or the filter's decay in reset().
  SPIKING_INLINE V drive(V v, V x) const {
    if (filters()) return v;
    return variant.decay_input ? x - (v - rest) : rest - v;
  }

  SPIKING_INLINE V charge(V v, V x) const {
    if (filters()) return x - v;
    if (variant.leak == Leak::kNone) return v + x;
    const V moved = v + leaked(drive(v, x));
    return variant.decay_input ? moved : moved + x;
  }

  // The filter's usual threshold is 0, which silence must not reach.
  SPIKING_INLINE V fire(V h) const {
    if (filters()) return h > threshold ? V{} + Real(1) : V{};
    return h >= threshold ? V{} + Real(1) : V{};
  }

  // Arithmetic, not a selection, so that an infinite membrane turns NaN as the reference's does.
  SPIKING_INLINE V reset(V v, V h, V spike) const {
    if (filters()) return v * leak + spike * rest;
    return variant.hard_reset ? spike * rest + (Real(1) - spike) * h : h - spike * threshold;
  }

  struct Gradients {
    V driven, x, v_before, threshold;  // `driven` is that of the rate times drive().
  };

  SPIKING_INLINE Gradients adjoint(V h, V grad_spike, V grad_v) const {
    const V slope = surrogate_slope(variant.surrogate, sharpness, h - threshold);
    if (filters()) {
      const V grad_h = (variant.detach_reset ? grad_spike : grad_spike + grad_v * rest) * slope;
      return {grad_v, grad_h, grad_v * leak - grad_h, -grad_h};
    }
    const V spike = fire(h);
    if (!variant.detach_reset) grad_spike += grad_v * (variant.hard_reset ? rest - h : -threshold);
    const V grad_excess = grad_spike * slope;
    const V grad_h = grad_excess + (variant.hard_reset ? grad_v * (Real(1) - spike) : grad_v);

    Gradients grad;
    grad.threshold = variant.hard_reset ? -grad_excess : -grad_excess - grad_v * spike;
    grad.driven = grad.x = grad.v_before = grad_h;
    if (variant.leak != Leak::kNone) {
      const V lost = leaked(grad_h);
      grad.v_before = grad_h - lost;
      if (variant.decay_input) grad.x = lost;
    }
    return grad;
  }
};

}  // namespace spiking
