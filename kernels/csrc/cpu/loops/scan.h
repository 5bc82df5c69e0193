// Any step over all time steps, one tile at a time.
#pragma once

#include "../base/maths.h"
#include "tiles.h"

namespace spiking {
namespace {

template <class Step, class Stored>
struct Scan {
  using Real = typename Format<Stored>::Real;
  using V = typename Format<Stored>::Vector;
  using Forward = ScanForward<Step>;
  using Backward = ScanBackward<Step>;
  static constexpr int kStates = Step::kStates, kCoefficients = Step::kCoefficients;
  static constexpr int kInputs = Step::kInputs, kOutputs = Step::kOutputs;
  static constexpr int kWritten = Step::kHasOutput ? kOutputs : 0;
  static constexpr int kInterval = 16;  // As kernels/backends/cpu plans.
  // A larger step gets a narrower tile, so that its values still fit in the first cache.
  static constexpr int kArrays = kStates + kCoefficients;
  static constexpr int kVectors = kTileVectors / (kArrays <= 7 ? 1 : kArrays <= 14 ? 2 : 8);

  template <int Count>
  struct PerNeuron {
    V of[kVectors][Count];

    void read(const Tile<Real>& tile, const Coefficient* from) {
      for (int n = 0; n < Count; ++n) tile.read(from[n], &of[0][n], Count);
    }
    void write(const Tile<Real>& tile, void* const* to) const {
      for (int n = 0; n < Count; ++n) tile.write(to[n], &of[0][n], Count);
    }
  };

  struct Numbers {
    V of[Step::kNumbers];

    SPIKING_INLINE explicit Numbers(const ScanInputs<Step>& in) {
      SPIKING_UNROLL for (int n = 0; n < Step::kNumbers; ++n) of[n] = fill<V>(in.numbers[n]);
    }
  };

  static Real* checkpoint(void* all, const Extent& extent, Index step, int state) {
    const Index row = (step / kInterval - 1) * kStates + state;
    return static_cast<Real*>(all) + row * extent.groups * extent.width;
  }

  // One step of each of several sequences.
  template <int Count>
  struct Rows {
    Stored* of[Count];

    SPIKING_INLINE Rows(const Tile<Real>& tile, const Sequence* from, Index t) {
      SPIKING_UNROLL for (int n = 0; n < Count; ++n) of[n] = tile.template row<Stored>(from[n], t);
    }
  };

  struct Inputs : Rows<kInputs> {
    SPIKING_INLINE Inputs(const Tile<Real>& tile, const Sequence* from, Index t)
        : Rows<kInputs>(tile, from, t) {
      SPIKING_UNROLL for (int n = 0; n < kInputs; ++n) {
        if (Step::uniform(n))
          this->of[n] = static_cast<Stored*>(from[n].data) + t * from[n].step_stride;
      }
    }

    template <class Lanes>
    SPIKING_INLINE void load_all(V* to, Index at, Lanes lanes) const {
      SPIKING_UNROLL for (int n = 0; n < kInputs; ++n) {
        to[n] = Step::uniform(n) ? broadcast(this->of[n]) : load(this->of[n] + at, lanes);
      }
    }

    SPIKING_INLINE void prefetch_all(Index at) const {
      SPIKING_UNROLL for (int n = 0; n < kInputs; ++n) {
        if (!Step::uniform(n)) prefetch(this->of[n] + at);
      }
    }
  };

  // Where a step's outputs go: here, straight to their places.
  struct InPlace {
    SPIKING_INLINE Rows<kOutputs> rows(const Forward& call, const Tile<Real>& tile, Index t) {
      return {tile, call.output, t};
    }
    SPIKING_INLINE void finish(const Forward&, const Tile<Real>&, Index) {}
  };

  template <Index Options, class Outputs = InPlace>
  static void forward(const Forward& call, const Tile<Real> tile) {
    const ScanInputs<Step>& in = call.inputs;
    const Index options = Options == kAnyOptions ? in.options : Options, steps = in.extent.steps;
    const Numbers numbers(in);
    PerNeuron<kCoefficients> coefficients;
    PerNeuron<kStates> states;
    coefficients.read(tile, in.coefficients);
    states.read(tile, in.initial);
    Outputs outputs;

    for (Index t = 0; t < steps; ++t) {
      for (int n = 0; n < kStates && t > 0 && t % kInterval == 0 && call.checkpoints; ++n) {
        tile.write(checkpoint(call.checkpoints, in.extent, t, n), &states.of[0][n], kStates);
      }
      const Index next = smaller(t + 1, steps - 1);
      const Inputs x(tile, call.x, t), next_x(tile, call.x, next);
      const Rows<kOutputs> to = outputs.rows(call, tile, t),
                           next_to = outputs.rows(call, tile, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        V input[kInputs], output[kOutputs];
        next_x.prefetch_all(at);
        SPIKING_UNROLL for (int n = 0; n < kWritten; ++n) prefetch(next_to.of[n] + at);
        x.load_all(input, at, lanes);
        Step::step(options, input, states.of[i], coefficients.of[i], numbers.of, output);
        SPIKING_UNROLL for (int n = 0; n < kWritten; ++n) store(to.of[n] + at, output[n], lanes);
      });
      outputs.finish(call, tile, t);
      for (int n = 0; n < kStates; ++n) {
        if (Real* trace = tile.template row<Real>(call.traces[n], t)) {
          tile.each(
              [&](Index i, Index at, auto lanes) { store(trace + at, states.of[i][n], lanes); });
        }
      }
    }
    states.write(tile, call.final);
  }

  // Runs the steps from a checkpoint to `last` again, and keeps what their adjoints need.
  template <class Pass, Index Options, class Saved>
  static void replay(const Backward& call, const Tile<Real> tile,
                     const PerNeuron<kCoefficients>& coefficients, Index last, Saved* saved) {
    const ScanInputs<Step>& in = call.inputs;
    const Index options = Options == kAnyOptions ? in.options : Options;
    const Index first = last - last % kInterval, neurons = in.extent.groups * in.extent.width;
    const Numbers numbers(in);
    Coefficient start[kStates];
    for (int n = 0; n < kStates; ++n) {
      start[n] = in.initial[n];
      if (first) start[n] = {checkpoint(call.checkpoints, in.extent, first, n), neurons, 0};
    }
    PerNeuron<kStates> states;
    states.read(tile, start);

    for (Index t = first; t <= last; ++t) {
      const Inputs x(tile, call.x, t), next_x(tile, call.x, smaller(t + 1, last));
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        V input[kInputs];
        next_x.prefetch_all(at);
        x.load_all(input, at, lanes);
        Pass::replay(options, input, states.of[i], coefficients.of[i], numbers.of,
                     saved[t - first].of[i]);
      });
    }
  }

  // A replay waits for memory and the adjoint does not, so the adjoint fetches the next replay's
  // input: the interval before this one, or else the last interval of the tile that follows.
  static const Stored* row_of_next_replay(const Backward& call, const Tile<Real>& tile, Index t) {
    if (t >= kInterval) return tile.template row<Stored>(call.x[0], t - kInterval);
    const Index last = call.inputs.extent.steps - 1;
    const Index step = smaller(last - last % kInterval + t, last);
    return tile.template row<Stored>(call.x[0], step) + tile.width;
  }

  template <class Pass, Index Options>
  static void backward(const Backward& call, const Tile<Real> tile) {
    const ScanInputs<Step>& in = call.inputs;
    const Index options = Options == kAnyOptions ? in.options : Options, steps = in.extent.steps;
    const Numbers numbers(in);
    PerNeuron<kCoefficients> coefficients, totals;
    PerNeuron<kStates> grads;
    PerNeuron<Pass::kSaved ? Pass::kSaved : 1> saved[Pass::kSaved ? kInterval : 1];
    coefficients.read(tile, in.coefficients);
    grads.read(tile, call.grad_final);
    for (int n = 0; n < kCoefficients; ++n) {
      if (Pass::learns(n)) tile.read({}, &totals.of[0][n], kCoefficients);
    }

    for (Index t = steps - 1; t >= 0; --t) {
      if constexpr (Pass::kSaved > 0) {
        const bool last = t == steps - 1 || t % kInterval == kInterval - 1;
        if (last) replay<Pass, Options>(call, tile, coefficients, t, saved);
      }
      for (int n = 0; n < kStates; ++n) {
        if (const Real* grad = tile.template row<Real>(call.grad_traces[n], t)) {
          tile.each(
              [&](Index i, Index at, auto lanes) { grads.of[i][n] += load(grad + at, lanes); });
        }
      }
      const Index next = t > 0 ? t - 1 : 0, slot = Pass::kSaved ? t % kInterval : 0;
      const Inputs x(tile, call.x, t);
      const Stored* later_x = Pass::kReplays ? row_of_next_replay(call, tile, t) : nullptr;
      const Rows<kOutputs> from(tile, call.grad_output, t), next_from(tile, call.grad_output, next);
      const Rows<kInputs> to(tile, call.grad_x, t), next_to(tile, call.grad_x, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        V input[kInputs] = {}, grad_output[kOutputs], grad_x[kInputs];
        SPIKING_UNROLL for (int n = 0; n < kWritten; ++n) {
          prefetch(next_from.of[n] + at);
          grad_output[n] = load(from.of[n] + at, lanes);
        }
        if constexpr (Pass::kReplays) {
          prefetch_for_later(later_x + at);
          x.load_all(input, at, lanes);
        }
        Pass::adjoint(options, input, saved[slot].of[i], grad_output, grads.of[i],
                      coefficients.of[i], numbers.of, totals.of[i], grad_x);
        SPIKING_UNROLL for (int n = 0; n < kInputs; ++n) {
          if (!Step::has_gradient(n)) continue;
          prefetch(next_to.of[n] + at);
          store(to.of[n] + at, grad_x[n], lanes);
        }
      });
    }
    grads.write(tile, call.grad_initial);
    for (int n = 0; n < kCoefficients; ++n) {
      if (Pass::learns(n)) tile.write(call.grad_coefficients[n], &totals.of[0][n], kCoefficients);
    }
  }

  // Only float32 gets kernels for the usual options, since each adds to the time to compile.
  static constexpr Index kUsual = Step::kUsualOptions;
  static constexpr Index kOther = kUsual ? kAnyOptions : 0;
  static constexpr Index kQuick = std::is_same_v<Stored, float> ? kUsual : kOther;

  static void run(const Forward& call, int threads) {
    const Extent& extent = call.inputs.extent;
    for (const Sequence& output : call.output) prefer_huge_pages<Stored>(output, extent);
    for (const Sequence& trace : call.traces) prefer_huge_pages<Real>(trace, extent);
    const auto scan = call.inputs.options == kQuick ? forward<kQuick> : forward<kOther>;
    for_each_tile<Real>(call, extent, threads, scan, kVectors);
  }

  template <class Pass>
  static auto backward_for(Index options) {
    return options == kQuick ? backward<Pass, kQuick> : backward<Pass, kOther>;
  }

  static void run(const Backward& call, int threads) {
    const auto scan = call.learning ? backward_for<typename Step::Learning>(call.inputs.options)
                                    : backward_for<typename Step::Fixed>(call.inputs.options);
    for (const Sequence& grad : call.grad_x) prefer_huge_pages<Stored>(grad, call.inputs.extent);
    for_each_tile<Real>(call, call.inputs.extent, threads, scan, kVectors);
  }

  template <class Call>
  static void launch(const void* bytes, Dtype, int threads) {
    run(unpack<Call>(bytes), threads);
  }

  // For a step that is compiled by itself, in one dtype.
  static constexpr Kernel kKernels[] = {{"scan_forward", sizeof(Forward), launch<Forward>},
                                        {"scan_backward", sizeof(Backward), launch<Backward>},
                                        {}};
};

}  // namespace
}  // namespace spiking
