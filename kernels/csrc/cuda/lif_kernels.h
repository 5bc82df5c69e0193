// The LIF family on a GPU. Each thread walks all time steps with its neurons in registers.
//
// A thread loads a whole interval between checkpoints before it computes any of it, so that it
// waits for memory once an interval, not once a step.
#pragma once

#include "lanes.h"
// The step functions need numbers.h before them.
#include "../lif.h"

namespace spiking {

template <class Real, int Count>
struct Neurons {
  Lif<Real, Real> lane[Count];

  SPIKING_INLINE Neurons(const LifInputs& in, LifVariant variant, const Lanes<Real, Count>& lanes) {
    const auto leak = lanes.read(in.leak), threshold = lanes.read(in.threshold);
    SPIKING_UNROLLED(k, Count) {
      lane[k] = {variant, Real(in.rest), Real(in.sharpness), leak.lane[k], threshold.lane[k]};
    }
  }
};

template <class Stored, int Count, int LeakKind, bool DecayInput, bool HardReset>
__global__ void lif_forward(const LifForward call) {
  using Real = RealOf<Stored>;
  const LifInputs& in = call.inputs;
  const Lanes<Real, Count> lanes(in.extent);
  if (!lanes.exist()) return;
  const Neurons<Real, Count> neurons(in, {Leak(LeakKind), DecayInput, HardReset, 0, {}}, lanes);
  auto v = lanes.read(in.v_initial);

  for (Index first = 0; first < in.extent.steps; first += kCheckpointInterval) {
    if (first) lanes.write(call.checkpoints, v, first / kCheckpointInterval - 1);
    const Index left = in.extent.steps - first;
    Pack<Stored, Count> x[kCheckpointInterval];
    SPIKING_UNROLLED(i, kCheckpointInterval) {
      if (i < left) x[i] = lanes.template at<Stored>(in.x, first + i);
    }
    SPIKING_UNROLLED(i, kCheckpointInterval) {
      if (i >= left) break;
      Pack<Stored, Count> spikes;
      SPIKING_UNROLLED(k, Count) {
        const auto& lif = neurons.lane[k];
        const Real h = lif.charge(v.lane[k], widen(x[i].lane[k]));
        const Real spike = lif.fire(h);
        v.lane[k] = lif.reset(v.lane[k], h, spike);
        narrow(spike, spikes.lane[k]);
      }
      lanes.template at<Stored>(call.spikes, first + i) = spikes;
      if (call.trace.data) lanes.template at<Real>(call.trace, first + i) = v;
    }
  }
  lanes.write(call.v_final, v);
}

template <class Stored, int Count, int LeakKind, bool DecayInput, bool HardReset, bool DetachReset,
          int SurrogateKind, bool Learning>
__global__ void lif_backward(const LifBackward call) {
  using Real = RealOf<Stored>;
  using Reals = Pack<Real, Count>;
  const LifInputs& in = call.inputs;
  const Lanes<Real, Count> lanes(in.extent);
  if (!lanes.exist()) return;
  const Neurons<Real, Count> neurons(
      in, {Leak(LeakKind), DecayInput, HardReset, DetachReset, Surrogate(SurrogateKind)}, lanes);
  Reals grad_v = lanes.read(call.grad_v_final), grad_rate{}, grad_threshold{};

  for (Index interval = (in.extent.steps - 1) / kCheckpointInterval; interval >= 0; --interval) {
    const Index first = opaque(interval * kCheckpointInterval), left = in.extent.steps - first;
    Reals v = interval ? lanes.row(call.checkpoints, interval - 1) : lanes.read(in.v_initial);
    Pack<Stored, Count> x[kCheckpointInterval] = {}, grad_spikes[kCheckpointInterval] = {};
    SPIKING_UNROLLED(i, kCheckpointInterval) {
      if (i < left) {
        x[i] = lanes.template at<Stored>(in.x, first + i);
        grad_spikes[i] = lanes.template at<Stored>(call.grad_spikes, first + i);
      }
    }

    Reals h[kCheckpointInterval], drive[kCheckpointInterval];
    SPIKING_UNROLLED(i, kCheckpointInterval) {
      SPIKING_UNROLLED(k, Count) {
        const auto& lif = neurons.lane[k];
        const Real input = widen(x[i].lane[k]);
        drive[i].lane[k] = lif.drive(v.lane[k], input);
        h[i].lane[k] = lif.charge(v.lane[k], input);
        v.lane[k] = lif.reset(v.lane[k], h[i].lane[k], lif.fire(h[i].lane[k]));
      }
    }

    SPIKING_UNROLLED(back, kCheckpointInterval) {
      const int i = kCheckpointInterval - 1 - back;
      if (i >= left) continue;
      if (call.grad_trace.data) {
        const Reals grad_trace = lanes.template at<Real>(call.grad_trace, first + i);
        SPIKING_UNROLLED(k, Count) grad_v.lane[k] += grad_trace.lane[k];
      }
      Pack<Stored, Count> grad_x;
      SPIKING_UNROLLED(k, Count) {
        const auto grad =
            neurons.lane[k].adjoint(h[i].lane[k], widen(grad_spikes[i].lane[k]), grad_v.lane[k]);
        grad_v.lane[k] = grad.v_before;
        narrow(grad.x, grad_x.lane[k]);
        if constexpr (Learning) {
          grad_rate.lane[k] += grad.driven * drive[i].lane[k];
          grad_threshold.lane[k] += grad.threshold;
        }
      }
      lanes.template at<Stored>(call.grad_x, first + i) = grad_x;
    }
  }
  lanes.write(call.grad_v_initial, grad_v);
  if constexpr (Learning) {
    lanes.write(call.grad_rate, grad_rate);
    lanes.write(call.grad_threshold, grad_threshold);
  }
}

}  // namespace spiking
