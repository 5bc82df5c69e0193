// One time step of the second-order synapse, and of its adjoint.
//
//   u[t] = decay_s u[t-1] + x[t]        f[t] = decay_m f[t-1] + gain u[t]
//
// Two first-order stages, because the direct form loses its poles to float32 rounding.
#pragma once

#include "portable.h"

namespace spiking {

template <class V>
struct IirState {
  V u, f;
};

template <class V>
struct IirCoefficients {
  V decay_m, decay_s, gain;
};

// Advances the state and returns the output.
template <class V>
SPIKING_INLINE V iir_step(const IirCoefficients<V>& c, IirState<V>& state, V x) {
  state.u = c.decay_s * state.u + x;
  state.f = c.decay_m * state.f + c.gain * state.u;
  return state.f;
}

// Takes the state's gradient one step back and returns the input's.
template <class V>
SPIKING_INLINE V iir_adjoint(const IirCoefficients<V>& c, IirState<V>& grad, V grad_y) {
  const V grad_f = grad.f + grad_y;
  const V grad_x = grad.u + c.gain * grad_f;
  grad = {c.decay_s * grad_x, c.decay_m * grad_f};
  return grad_x;
}

// The filter is linear, so to first order the loss is the sum of x[t] grad_x[t], plus the initial
// state times its gradient. Differentiating the adjoint by each coefficient, as it runs, therefore
// gives the coefficients' gradients from x alone: no forward state is stored or recomputed.
template <class V>
struct IirSensitivity {
  IirCoefficients<V> grad_u_by, total;
  V grad_f_by_decay_m;

  // iir_adjoint, also adding this step's share to the totals.
  SPIKING_INLINE V adjoint(const IirCoefficients<V>& c, IirState<V>& grad, V grad_y, V x) {
    const V grad_f = grad.f + grad_y;
    const V grad_x = iir_adjoint(c, grad, grad_y);
    const IirCoefficients<V> grad_x_by = {grad_u_by.decay_m + c.gain * grad_f_by_decay_m,
                                          grad_u_by.decay_s, grad_u_by.gain + grad_f};
    add(grad_x_by, x);
    grad_f_by_decay_m = grad_f + c.decay_m * grad_f_by_decay_m;
    grad_u_by = {c.decay_s * grad_x_by.decay_m, grad_x + c.decay_s * grad_x_by.decay_s,
                 c.decay_s * grad_x_by.gain};
    return grad_x;
  }

  SPIKING_INLINE void add_initial_state(const IirState<V>& initial) {
    add(grad_u_by, initial.u);
    total.decay_m += grad_f_by_decay_m * initial.f;
  }

  SPIKING_INLINE void add(const IirCoefficients<V>& slopes, V weight) {
    total.decay_m += slopes.decay_m * weight;
    total.decay_s += slopes.decay_s * weight;
    total.gain += slopes.gain * weight;
  }
};

}  // namespace spiking
