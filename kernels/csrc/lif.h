// One time step of the IF, LIF and parametric LIF neuron, and of its adjoint.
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

  // The derivative of charge() by the rate, 1 / tau.
  SPIKING_INLINE V drive(V v, V x) const { return variant.decay_input ? x - (v - rest) : rest - v; }

  SPIKING_INLINE V charge(V v, V x) const {
    if (variant.leak == Leak::kNone) return v + x;
    const V moved = v + leaked(drive(v, x));
    return variant.decay_input ? moved : moved + x;
  }

  SPIKING_INLINE V fire(V h) const { return h >= threshold ? V{} + Real(1) : V{}; }

  // Arithmetic, not a selection, so that an infinite membrane turns NaN as the reference's does.
  SPIKING_INLINE V reset(V h, V spike) const {
    return variant.hard_reset ? spike * rest + (Real(1) - spike) * h : h - spike * threshold;
  }

  struct Gradients {
    V h, x, v_before, threshold;
  };

  SPIKING_INLINE Gradients adjoint(V h, V grad_spike, V grad_v) const {
    const V spike = fire(h);
    if (!variant.detach_reset) grad_spike += grad_v * (variant.hard_reset ? rest - h : -threshold);
    const V grad_excess = grad_spike * surrogate_slope(variant.surrogate, sharpness, h - threshold);

    Gradients grad;
    grad.h = grad_excess + (variant.hard_reset ? grad_v * (Real(1) - spike) : grad_v);
    grad.threshold = variant.hard_reset ? -grad_excess : -grad_excess - grad_v * spike;
    grad.x = grad.v_before = grad.h;
    if (variant.leak != Leak::kNone) {
      const V lost = leaked(grad.h);
      grad.v_before = grad.h - lost;
      if (variant.decay_input) grad.x = lost;
    }
    return grad;
  }
};

}  // namespace spiking
