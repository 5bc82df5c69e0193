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

  // Where a step's output goes: here, straight to its place.
  struct InPlace {
    SPIKING_INLINE Stored* row(const Forward& call, const Tile<Real>& tile, Index t) {
      return tile.template row<Stored>(call.output, t);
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
      const Stored* x = tile.template row<Stored>(call.x, t);
      const Stored* next_x = tile.template row<Stored>(call.x, next);
      Stored* output = outputs.row(call, tile, t);
      const Stored* next_output = outputs.row(call, tile, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        prefetch(next_output + at);
        const V input = load(x + at, lanes);
        store(output + at, Step::step(options, input, states.of[i], coefficients.of[i], numbers.of),
              lanes);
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
      const Stored* x = tile.template row<Stored>(call.x, t);
      const Stored* next_x = tile.template row<Stored>(call.x, smaller(t + 1, last));
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        Pass::replay(options, load(x + at, lanes), states.of[i], coefficients.of[i], numbers.of,
                     saved[t - first].of[i]);
      });
    }
  }

  // A replay waits for memory and the adjoint does not, so the adjoint fetches the next replay's
  // input: the interval before this one, or else the last interval of the tile that follows.
  static const Stored* row_of_next_replay(const Backward& call, const Tile<Real>& tile, Index t) {
    if (t >= kInterval) return tile.template row<Stored>(call.x, t - kInterval);
    const Index last = call.inputs.extent.steps - 1;
    const Index step = smaller(last - last % kInterval + t, last);
    return tile.template row<Stored>(call.x, step) + tile.width;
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
      const Stored* x = tile.template row<Stored>(call.x, t);
      const Stored* later_x = Pass::kReplays ? row_of_next_replay(call, tile, t) : nullptr;
      const Stored* grad_output = tile.template row<Stored>(call.grad_output, t);
      const Stored* next_grad_output = tile.template row<Stored>(call.grad_output, next);
      Stored* grad_x = tile.template row<Stored>(call.grad_x, t);
      const Stored* next_grad_x = tile.template row<Stored>(call.grad_x, next);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_grad_output + at);
        prefetch(next_grad_x + at);
        if constexpr (Pass::kReplays) prefetch_for_later(later_x + at);
        const V input = Pass::kReplays ? load(x + at, lanes) : V{};
        const V grad =
            Pass::adjoint(options, input, saved[slot].of[i], load(grad_output + at, lanes),
                          grads.of[i], coefficients.of[i], numbers.of, totals.of[i]);
        store(grad_x + at, grad, lanes);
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
    prefer_huge_pages<Stored>(call.output, extent);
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
    prefer_huge_pages<Stored>(call.grad_x, call.inputs.extent);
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
