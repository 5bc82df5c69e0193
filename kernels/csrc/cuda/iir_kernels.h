// The second-order synapse on a GPU.
//
// threadIdx.y cuts time into Segments pieces. With more than one, each thread first runs its piece
// from silence. The filter is linear, so those end states combine into each piece's true starting
// state, from which the thread runs its piece again.
#pragma once

#include "../iir.h"
#include "lanes.h"

namespace spiking {

template <class Stored, int Count, int Columns, int Segments>
struct IirThread {
  using Real = RealOf<Stored>;
  using State = IirState<Real>;
  using Values = Pack<Stored, Count>;
  static constexpr int kPrefetch = 8;  // Steps that are loaded before any of them is computed.
  static_assert(Segments == 1 || Count == 1, "a scan over time is for narrow input");

  Lanes<Real, Count> lanes;
  IirCoefficients<Real> c[Count] = {};
  int segment, last_segment;
  Index length, start, stop;

  SPIKING_INLINE explicit IirThread(const IirInputs& in) : lanes(in.extent), segment(threadIdx.y) {
    const Index steps = in.extent.steps;
    length = (steps + Segments - 1) / Segments;
    last_segment = static_cast<int>((steps - 1) / length);
    start = segment * length;
    // A thread without work still has to reach the barriers.
    stop = !lanes.exist() ? start : start + length < steps ? start + length : steps;
    if (!lanes.exist()) return;
    const auto m = lanes.read(in.decay_m), s = lanes.read(in.decay_s), gain = lanes.read(in.gain);
    SPIKING_UNROLLED(k, Count) c[k] = {m.lane[k], s.lane[k], gain.lane[k]};
  }

  SPIKING_INLINE bool leads(bool reverse) const {
    return lanes.exist() && segment == (reverse ? last_segment : 0);
  }

  // Calls body(step, first's values, second's values) over this thread's piece.
  template <bool Reverse, bool Both = false, class Body>
  SPIKING_INLINE void walk(const Sequence& first, const Sequence& second, Body body) const {
    for (Index done = 0; done < stop - start; done += kPrefetch) {
      const Index left = stop - start - done,
                  from = opaque(Reverse ? stop - 1 - done : start + done);
      Values a[kPrefetch], b[kPrefetch] = {};
      SPIKING_UNROLLED(i, kPrefetch) {
        if (i >= left) break;
        a[i] = lanes.template at<Stored>(first, Reverse ? from - i : from + i);
        if constexpr (Both) b[i] = lanes.template at<Stored>(second, Reverse ? from - i : from + i);
      }
      SPIKING_UNROLLED(i, kPrefetch) {
        if (i >= left) break;
        body(Reverse ? from - i : from + i, a[i], b[i]);
      }
    }
  }

  template <bool Reverse>
  SPIKING_INLINE void advance(State& state, Real value) const {
    Reverse ? iir_adjoint(c[0], state, value) : iir_step(c[0], state, value);
  }

  // The state, or in reverse its gradient, as it enters this piece. u and f enter the sequence.
  template <bool Reverse>
  SPIKING_INLINE void enter(const Sequence& input, const Coefficient& u, const Coefficient& f,
                            State (&state)[Count]) const {
    SPIKING_UNROLLED(k, Count) state[k] = {};
    if (leads(Reverse)) {
      const auto us = lanes.read(u), fs = lanes.read(f);
      SPIKING_UNROLLED(k, Count) state[k] = {us.lane[k], fs.lane[k]};
    }
    if constexpr (Segments > 1) {
      __shared__ State ends[Segments][Columns];
      State end = state[0];
      walk<Reverse>(input, input, [&](Index, Values values, Values) {
        advance<Reverse>(end, widen(values.lane[0]));
      });
      ends[segment][threadIdx.x] = end;
      State from_u = {1, 0}, from_f = {0, 1};  // What a whole piece makes of each unit state.
      for (Index t = 0; t < length; ++t) {
        advance<Reverse>(from_u, 0);
        advance<Reverse>(from_f, 0);
      }
      __syncthreads();
      if (start >= stop || leads(Reverse)) return;
      const int direction = Reverse ? -1 : 1, leader = Reverse ? last_segment : 0;
      State sum = ends[leader][threadIdx.x];
      for (int other = leader + direction; other != segment; other += direction) {
        const State next = ends[other][threadIdx.x];
        sum = {next.u + (from_u.u * sum.u + from_f.u * sum.f),
               next.f + (from_u.f * sum.u + from_f.f * sum.f)};
      }
      state[0] = sum;
    }
  }

  // Stores value(lane) in a per-neuron array, unless that is null.
  template <class Value>
  SPIKING_INLINE void write(void* to, Value value) const {
    Pack<Real, Count> values;
    SPIKING_UNROLLED(k, Count) values.lane[k] = value(k);
    lanes.write(to, values);
  }

  // Leaves the sum over all pieces, taken in order, in the first piece's thread.
  SPIKING_INLINE void gather(IirCoefficients<Real>& total) const {
    if constexpr (Segments > 1) {
      __shared__ IirCoefficients<Real> shares[Segments][Columns];
      shares[segment][threadIdx.x] = total;
      __syncthreads();
      for (int other = 1; segment == 0 && other <= last_segment; ++other) {
        const auto share = shares[other][threadIdx.x];
        total = {total.decay_m + share.decay_m, total.decay_s + share.decay_s,
                 total.gain + share.gain};
      }
    }
  }
};

template <class Stored, int Count, int Columns, int Segments>
__global__ void __launch_bounds__(Columns* Segments, 1) iir_forward(const IirForward call) {
  using Thread = IirThread<Stored, Count, Columns, Segments>;
  using Values = typename Thread::Values;
  const IirInputs& in = call.inputs;
  const Thread thread(in);
  typename Thread::State state[Count];
  thread.template enter<false>(in.x, in.u_initial, in.f_initial, state);
  thread.template walk<false>(in.x, in.x, [&](Index t, Values x, Values) {
    Values y;
    SPIKING_UNROLLED(k, Count) narrow(iir_step(thread.c[k], state[k], widen(x.lane[k])), y.lane[k]);
    thread.lanes.template at<Stored>(call.y, t) = y;
  });
  if (!thread.leads(true)) return;
  thread.write(call.u_final, [&](int k) { return state[k].u; });
  thread.write(call.f_final, [&](int k) { return state[k].f; });
}

template <class Stored, int Count, int Columns, int Segments, bool Learning>
__global__ void __launch_bounds__(Columns* Segments, 1) iir_backward(const IirBackward call) {
  using Thread = IirThread<Stored, Count, Columns, Segments>;
  using Values = typename Thread::Values;
  using Real = typename Thread::Real;
  const IirInputs& in = call.inputs;
  const Thread thread(in);
  IirState<Real> grad[Count];
  IirSensitivity<Real> sensitivity[Count] = {};
  thread.template enter<true>(call.grad_y, call.grad_u_final, call.grad_f_final, grad);
  thread.template walk<true, Learning>(call.grad_y, in.x, [&](Index t, Values grad_y, Values x) {
    Values grad_x;
    SPIKING_UNROLLED(k, Count) {
      const Real upstream = widen(grad_y.lane[k]);
      narrow(Learning ? sensitivity[k].adjoint(thread.c[k], grad[k], upstream, widen(x.lane[k]))
                      : iir_adjoint(thread.c[k], grad[k], upstream),
             grad_x.lane[k]);
    }
    thread.lanes.template at<Stored>(call.grad_x, t) = grad_x;
  });
  if constexpr (Learning) {
    // Each piece is a filter of its own, with an initial state and a final state's gradient.
    IirState<Real> initial[Count];
    thread.template enter<false>(in.x, in.u_initial, in.f_initial, initial);
    SPIKING_UNROLLED(k, Count) sensitivity[k].add_initial_state(initial[k]);
    thread.gather(sensitivity[0].total);
  }
  if (!thread.leads(false)) return;
  thread.write(call.grad_u_initial, [&](int k) { return grad[k].u; });
  thread.write(call.grad_f_initial, [&](int k) { return grad[k].f; });
  if constexpr (Learning) {
    thread.write(call.grad_decay_m, [&](int k) { return sensitivity[k].total.decay_m; });
    thread.write(call.grad_decay_s, [&](int k) { return sensitivity[k].total.decay_s; });
    thread.write(call.grad_gain, [&](int k) { return sensitivity[k].total.gain; });
  }
}

}  // namespace spiking
