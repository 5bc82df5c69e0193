// Any step on a GPU. Each thread walks the time steps with its neurons in registers.
//
// A thread loads a whole interval between checkpoints before it computes any of it, so that it
// waits for memory once an interval, not once a step.
//
// For a linear step, threadIdx.y may cut time into Segments pieces. Each thread then first runs its
// piece from silence. Those end states combine into each piece's true starting state.
#pragma once

#include "lanes.h"
#include "maths.h"

namespace spiking {

template <class Step, class Stored, int Count, int Columns, int Segments, int Interval>
struct ScanThread {
  using Real = RealOf<Stored>;
  using Values = Pack<Stored, Count>;
  using Reals = Pack<Real, Count>;
  static constexpr int kStates = Step::kStates, kCoefficients = Step::kCoefficients;
  static constexpr int kInputs = Step::kInputs, kOutputs = Step::kOutputs;
  static_assert(Segments == 1 || Count == 1, "a scan over time is for narrow input");

  Lanes<Real, Count> lanes;
  Real coefficient[Count][kCoefficients] = {}, number[Step::kNumbers];
  int segment = 0, last_segment = 0;
  Index length, start = 0, stop;

  SPIKING_INLINE explicit ScanThread(const ScanInputs<Step>& in)
      : lanes(in.extent), length(in.extent.steps), stop(in.extent.steps) {
    if constexpr (Segments > 1) {
      length = (stop + Segments * Interval - 1) / (Segments * Interval) * Interval;
      segment = threadIdx.y;
      last_segment = static_cast<int>((stop - 1) / length);
      start = segment * length;
      stop = start + length < stop ? start + length : stop;
    }
    // A thread without work still has to reach the barriers.
    if (!lanes.exist() || stop < start) stop = start;
    if (lanes.exist()) read(in.coefficients, coefficient);
    SPIKING_UNROLLED(n, Step::kNumbers) number[n] = static_cast<Real>(in.numbers[n]);
  }

  SPIKING_INLINE bool leads(bool reverse) const {
    return lanes.exist() && segment == (reverse ? last_segment : 0);
  }

  template <int N>
  SPIKING_INLINE void read(const Coefficient (&from)[N], Real (&to)[Count][N]) const {
    SPIKING_UNROLLED(n, N) {
      const Reals values = lanes.read(from[n]);
      SPIKING_UNROLLED(k, Count) to[k][n] = values.lane[k];
    }
  }

  template <int N>
  static SPIKING_INLINE Reals column(const Real (&from)[Count][N], int n) {
    Reals values;
    SPIKING_UNROLLED(k, Count) values.lane[k] = from[k][n];
    return values;
  }

  SPIKING_INLINE void load(const Sequence& from, Index first, Values (&to)[Interval]) const {
    SPIKING_UNROLLED(i, Interval) {
      to[i] = i < stop - first ? lanes.template at<Stored>(from, first + i) : Values{};
    }
  }

  SPIKING_INLINE void load_inputs(const Sequence* from, Index first,
                                  Values (&to)[kInputs][Interval]) const {
    SPIKING_UNROLLED(n, kInputs) {
      if (!Step::uniform(n)) {
        load(from[n], first, to[n]);
        continue;
      }
      SPIKING_UNROLLED(i, Interval) {
        const Stored* data = static_cast<const Stored*>(from[n].data);
        const Stored value = i < stop - first ? data[(first + i) * from[n].step_stride] : Stored{};
        SPIKING_UNROLLED(k, Count) to[n][i].lane[k] = value;
      }
    }
  }

  // One neuron's value in each of several loaded sequences.
  template <int N>
  static SPIKING_INLINE void pick(const Values (&from)[N][Interval], int i, int k, Real (&to)[N]) {
    SPIKING_UNROLLED(n, N) to[n] = widen(from[n][i].lane[k]);
  }

  SPIKING_INLINE Index last_interval() const {
    return start + (stop - start + Interval - 1) / Interval * Interval - Interval;
  }

  SPIKING_INLINE void add_traces(const Sequence* grads, Index step, Real (*to)[kStates]) const {
    SPIKING_UNROLLED(n, kStates) {
      if (!grads[n].data) continue;
      const Reals values = lanes.template at<Real>(grads[n], step);
      SPIKING_UNROLLED(k, Count) to[k][n] += values.lane[k];
    }
  }

  template <bool Reverse>
  SPIKING_INLINE void advance(Real* state, Real value) const {
    Real unused[kInputs + kOutputs];
    if constexpr (Reverse) {
      Step::Fixed::template adjoint<Real>(0, nullptr, nullptr, &value, state, coefficient[0],
                                          number, nullptr, unused);
    } else {
      Step::step(0, &value, state, coefficient[0], number, unused);
    }
  }

  // The states, or in reverse their gradients, as they enter this piece.
  template <bool Reverse>
  SPIKING_INLINE void enter(const Sequence& input, const Coefficient (&outside)[kStates],
                            const Sequence* grad_traces, Real (&state)[Count][kStates]) const {
    if (leads(Reverse)) read(outside, state);
    if constexpr (Segments > 1) {
      __shared__ Real ends[Segments][Columns][kStates];
      Real end[kStates], from_unit[kStates][kStates];  // What a whole piece makes of each state.
      SPIKING_UNROLLED(n, kStates) {
        end[n] = state[0][n];
        SPIKING_UNROLLED(m, kStates) from_unit[n][m] = n == m;
      }
      for (Index done = 0; done < stop - start; done += Interval) {
        const Index first = opaque(Reverse ? last_interval() - done : start + done);
        Values values[Interval];
        load(input, first, values);
        SPIKING_UNROLLED(order, Interval) {
          const int i = Reverse ? Interval - 1 - order : order;
          if (i >= stop - first) continue;
          if constexpr (Reverse) add_traces(grad_traces, first + i, &end);
          advance<Reverse>(end, widen(values[i].lane[0]));
        }
      }
      SPIKING_UNROLLED(n, kStates) ends[segment][threadIdx.x][n] = end[n];
      for (Index t = 0; t < length; ++t) {
        SPIKING_UNROLLED(n, kStates) advance<Reverse>(from_unit[n], 0);
      }
      __syncthreads();
      for (int other = Reverse ? last_segment : 0; start < stop && other != segment;
           other += Reverse ? -1 : 1) {
        SPIKING_UNROLLED(n, kStates) {
          end[n] = ends[other][threadIdx.x][n];
          SPIKING_UNROLLED(m, kStates) end[n] += from_unit[m][n] * state[0][m];
        }
        SPIKING_UNROLLED(n, kStates) state[0][n] = end[n];
      }
    }
  }

  // Leaves the sum over all pieces, taken in order, in the first piece's thread.
  SPIKING_INLINE void gather(Real (&total)[kCoefficients]) const {
    __shared__ Real shares[Segments][Columns];
    SPIKING_UNROLLED(n, kCoefficients) {
      if (!Step::Learning::learns(n)) continue;
      shares[segment][threadIdx.x] = total[n];
      __syncthreads();
      for (int other = 1; segment == 0 && other <= last_segment; ++other) {
        total[n] += shares[other][threadIdx.x];
      }
      __syncthreads();
    }
  }
};

template <class Step, class Stored, int Count, int Columns, int Segments, int Interval, int Options>
__global__ void __launch_bounds__(Columns* Segments, 1) scan_forward(const ScanForward<Step> call) {
  using Thread = ScanThread<Step, Stored, Count, Columns, Segments, Interval>;
  using Real = typename Thread::Real;
  constexpr int kStates = Step::kStates, kInputs = Step::kInputs, kOutputs = Step::kOutputs;
  constexpr int kWritten = kOutputs * Step::kHasOutput;
  const Thread thread(call.inputs);
  const auto& lanes = thread.lanes;
  Real state[Count][kStates] = {};
  thread.template enter<false>(call.x[0], call.inputs.initial, nullptr, state);

  for (Index next = thread.start; next < thread.stop; next += Interval) {
    const Index first = opaque(next), row = (first / Interval - 1) * kStates;
    SPIKING_UNROLLED(n, kStates) {
      if (first) lanes.write(call.checkpoints, Thread::column(state, n), row + n);
    }
    typename Thread::Values x[kInputs][Interval], outputs[kOutputs];
    thread.load_inputs(call.x, first, x);
    SPIKING_UNROLLED(i, Interval) {
      if (i >= thread.stop - first) break;
      SPIKING_UNROLLED(k, Count) {
        Real input[kInputs], output[kOutputs];
        Thread::pick(x, i, k, input);
        Step::step(Options, input, state[k], thread.coefficient[k], thread.number, output);
        SPIKING_UNROLLED(n, kWritten) narrow(output[n], outputs[n].lane[k]);
      }
      SPIKING_UNROLLED(n, kWritten)
      lanes.template at<Stored>(call.output[n], first + i) = outputs[n];
      SPIKING_UNROLLED(n, kStates) {
        if (!call.traces[n].data) continue;
        lanes.template at<Real>(call.traces[n], first + i) = Thread::column(state, n);
      }
    }
  }
  if (!thread.leads(true)) return;
  SPIKING_UNROLLED(n, kStates) lanes.write(call.final[n], Thread::column(state, n));
}

template <class Step, class Stored, int Count, int Columns, int Segments, int Interval, int Options,
          class Pass>
__global__ void __launch_bounds__(Columns* Segments, 1)
    scan_backward(const ScanBackward<Step> call) {
  using Thread = ScanThread<Step, Stored, Count, Columns, Segments, Interval>;
  using Real = typename Thread::Real;
  constexpr int kStates = Step::kStates, kInputs = Step::kInputs, kOutputs = Step::kOutputs;
  constexpr int kWritten = kOutputs * Step::kHasOutput;
  const Thread thread(call.inputs);
  const auto& lanes = thread.lanes;
  Real grad[Count][kStates] = {}, total[Count][Step::kCoefficients] = {};
  thread.template enter<true>(call.grad_output[0], call.grad_final, call.grad_traces, grad);

  for (Index next = thread.last_interval(); next >= thread.start; next -= Interval) {
    const Index first = opaque(next), left = thread.stop - first;
    typename Thread::Values x[kInputs][Interval] = {}, from[kOutputs][Interval] = {}, to[kInputs];
    if constexpr (Pass::kReplays) thread.load_inputs(call.x, first, x);
    SPIKING_UNROLLED(n, kWritten) thread.load(call.grad_output[n], first, from[n]);

    Real saved[Interval][Count][Pass::kSaved ? Pass::kSaved : 1];
    if constexpr (Pass::kSaved > 0) {
      Real state[Count][kStates];
      if (first == 0) thread.read(call.inputs.initial, state);
      SPIKING_UNROLLED(n, kStates) {
        if (first == 0) break;
        const auto stored = lanes.row(call.checkpoints, (first / Interval - 1) * kStates + n);
        SPIKING_UNROLLED(k, Count) state[k][n] = stored.lane[k];
      }
      SPIKING_UNROLLED(i, Interval) {
        SPIKING_UNROLLED(k, Count) {
          Real input[kInputs];
          Thread::pick(x, i, k, input);
          Pass::replay(Options, input, state[k], thread.coefficient[k], thread.number, saved[i][k]);
        }
      }
    }

    SPIKING_UNROLLED(back, Interval) {
      const int i = Interval - 1 - back;
      if (i >= left) continue;
      thread.add_traces(call.grad_traces, first + i, grad);
      SPIKING_UNROLLED(k, Count) {
        Real input[kInputs], grad_output[kOutputs], grad_x[kInputs];
        Thread::pick(x, i, k, input);
        Thread::pick(from, i, k, grad_output);
        Pass::adjoint(Options, input, saved[i][k], grad_output, grad[k], thread.coefficient[k],
                      thread.number, total[k], grad_x);
        SPIKING_UNROLLED(n, kInputs) {
          if (Step::has_gradient(n)) narrow(grad_x[n], to[n].lane[k]);
        }
      }
      SPIKING_UNROLLED(n, kInputs) {
        if (Step::has_gradient(n)) lanes.template at<Stored>(call.grad_x[n], first + i) = to[n];
      }
    }
  }
  if constexpr (Segments > 1 && Pass::kReplays) thread.gather(total[0]);
  if (!thread.leads(false)) return;
  SPIKING_UNROLLED(n, kStates) lanes.write(call.grad_initial[n], Thread::column(grad, n));
  SPIKING_UNROLLED(n, Step::kCoefficients) {
    if (Pass::learns(n)) lanes.write(call.grad_coefficients[n], Thread::column(total, n));
  }
}

}  // namespace spiking
