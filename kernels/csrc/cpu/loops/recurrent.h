// Any step over all time steps, with each step's output fed back to the next through weights.
//
// Samples do not meet, so a thread takes whole samples. Every sum runs in the order of the neurons,
// so no result depends on the instruction set or on the threads.
#pragma once

#include "scan.h"

namespace spiking {
namespace {

template <class Step, class Real>
struct Recurrent {
  using Plain = Scan<Step, Real>;
  using V = typename Plain::V;
  using Forward = RecurrentForward<Step>;
  using Backward = RecurrentBackward<Step>;
  static constexpr int kStates = Step::kStates, kCoefficients = Step::kCoefficients;
  static constexpr int kInterval = Plain::kInterval, kLanes = Tile<Real>::kLanes;
  static constexpr int kSamples = 4;  // That share each load of a weight in the backward pass.

  // The square matrix in panels of `Vectors` columns, each contiguous and padded with zeros.
  template <int Vectors>
  struct Panels {
    const Index size, count;
    Scratch<V> memory;
    bool finite = true;

    Panels(const void* weight, Index size)
        : size(size), count(divide_up(size, Vectors * kLanes)), memory(count * size * Vectors) {
      V poison{};
      for (Index row = 0; row < size; ++row) {
        for (Index i = 0; i < vectors(); ++i) {
          const Real* from = static_cast<const Real*>(weight) + row * size + i * kLanes;
          poison += 0 * (of(i / Vectors, row)[i % Vectors] = load_up_to(from, size - i * kLanes));
        }
      }
      for (int lane = 0; lane < kLanes; ++lane) finite = finite && poison[lane] == 0;
    }
    Index vectors() const { return count * Vectors; }
    V* of(Index panel, Index row) const { return memory.data + (panel * size + row) * Vectors; }
  };

  static Tile<Real> tile_of(const Extent& extent, Index size, Index sample) {
    return {sample * size / extent.width, sample * size % extent.width, size, sample * size};
  }

  static void read(const Tile<Real>& tile, const Coefficient* from, V* to, int count) {
    for (int n = 0; n < count; ++n) tile.read(from[n], to + n, count);
  }

  static void forward(const Forward& whole, const Panels<4>& weights, Index sample, V* memory,
                      Index* active) {
    const ScanForward<Step>& call = whole.scan;
    const ScanInputs<Step>& in = call.inputs;
    const Index size = whole.size, vectors = weights.vectors();
    const Tile<Real> tile = tile_of(in.extent, size, sample);
    const typename Plain::Numbers numbers(in);
    V *const fed = memory, *const states = fed + vectors;
    V* const coefficients = states + vectors * kStates;
    read(tile, in.initial, states, kStates);
    read(tile, in.coefficients, coefficients, kCoefficients);
    const Real* previous = static_cast<const Real*>(whole.previous) + tile.neuron;

    for (Index t = 0; t < in.extent.steps; ++t) {
      for (int n = 0; n < kStates && t > 0 && t % kInterval == 0 && call.checkpoints; ++n) {
        tile.write(Plain::checkpoint(call.checkpoints, in.extent, t, n), states + n, kStates);
      }
      Index count = 0;
      for (Index source = 0; source < size; ++source) {
        active[count] = source;
        count += (previous[source] != 0) | !weights.finite;  // Silence must not hide a NaN.
      }
      for (Index panel = 0; panel < weights.count; ++panel) {
        V sums[4] = {};
        for (Index k = 0; k < count; ++k) {
          const V* row = weights.of(panel, active[k]);
          SPIKING_UNROLL for (int i = 0; i < 4; ++i) sums[i] += row[i] * previous[active[k]];
        }
        SPIKING_UNROLL for (int i = 0; i < 4; ++i) fed[4 * panel + i] = sums[i];
      }
      const Real* x = tile.template row<Real>(call.x, t);
      const Real* next_x = tile.template row<Real>(call.x, smaller(t + 1, in.extent.steps - 1));
      Real* currents = tile.template row<Real>(whole.currents, t);
      Real* output = tile.template row<Real>(call.output, t);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_x + at);
        const V current = load(x + at, lanes) + fed[i];
        if (currents) store(currents + at, current, lanes);
        const V* own = coefficients + i * kCoefficients;
        store(output + at, Step::step(0, current, states + i * kStates, own, numbers.of), lanes);
      });
      for (int n = 0; n < kStates; ++n) {
        if (Real* trace = tile.template row<Real>(call.traces[n], t)) {
          tile.write(trace - tile.neuron, states + n, kStates);
        }
      }
      previous = output;
    }
    for (int n = 0; n < kStates; ++n) tile.write(call.final[n], states + n, kStates);
  }

  // One sample on its way back through time.
  template <class Pass>
  struct Sample {
    static constexpr int kSaved = Pass::kSaved;
    static constexpr int kArrays = 2 * (1 + kStates + kCoefficients) + kInterval * kSaved;

    Tile<Real> tile;
    Index vectors;
    V *fed, *grad, *states, *grads, *coefficients, *totals, *saved;

    void begin(const Backward& whole, Index sample, V* memory, Index padded) {
      const auto take = [&](int arrays) { return std::exchange(memory, memory + arrays * padded); };
      tile = tile_of(whole.scan.inputs.extent, whole.size, sample), vectors = padded;
      fed = take(1), grad = take(1), states = take(kStates), grads = take(kStates);
      coefficients = take(kCoefficients), totals = take(kCoefficients), saved = memory;
      std::memset(static_cast<void*>(fed), 0, (saved - fed) * sizeof(V));
      read(tile, whole.scan.inputs.coefficients, coefficients, kCoefficients);
      read(tile, whole.scan.grad_final, grads, kStates);
    }

    void replay(const ScanBackward<Step>& call, const V* numbers, Index last) const {
      const Extent& extent = call.inputs.extent;
      const Index first = last - last % kInterval;
      for (int n = 0; n < kStates; ++n) {
        Coefficient start = call.inputs.initial[n];
        const Index neurons = extent.groups * extent.width;
        if (first) start = {Plain::checkpoint(call.checkpoints, extent, first, n), neurons, 0};
        tile.read(start, states + n, kStates);
      }
      for (Index t = first; t <= last; ++t) {
        const Real* x = tile.template row<Real>(call.x, t);
        const Real* next_x = tile.template row<Real>(call.x, smaller(t + 1, last));
        tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
          prefetch(next_x + at);
          Pass::replay(0, load(x + at, lanes), states + i * kStates,
                       coefficients + i * kCoefficients, numbers, kept(t, i));
        });
      }
    }

    void step_back(const ScanBackward<Step>& call, const V* numbers, Index t) const {
      const bool last = t == call.inputs.extent.steps - 1 || t % kInterval == kInterval - 1;
      if (kSaved > 0 && last) replay(call, numbers, t);
      for (int n = 0; n < kStates; ++n) {
        if (const Real* trace = tile.template row<Real>(call.grad_traces[n], t)) {
          tile.each([&](Index i, Index at, auto lanes) {
            grads[i * kStates + n] += load(trace + at, lanes);
          });
        }
      }
      const Real* x = tile.template row<Real>(call.x, t);
      const Real* upstream = tile.template row<Real>(call.grad_output, t);
      const Real* next_upstream = tile.template row<Real>(call.grad_output, larger(t - 1, 0));
      Real* grad_x = tile.template row<Real>(call.grad_x, t);
      tile.each([&](Index i, Index at, auto lanes) SPIKING_LAMBDA {
        prefetch(next_upstream + at);
        grad[i] =
            Pass::adjoint(0, load(x + at, lanes), kept(t, i), load(upstream + at, lanes) + fed[i],
                          grads + i * kStates, coefficients + i * kCoefficients, numbers,
                          totals + i * kCoefficients);
        store(grad_x + at, grad[i], lanes);
      });
    }

    V* kept(Index t, Index i) const { return saved + (t % kInterval * vectors + i) * kSaved; }
  };

  // Gradients are dense, so this is a small matrix product.
  template <int Count, class Pass>
  static void feed_back(const Panels<2>& weights, const Sample<Pass>* samples) {
    for (Index panel = 0; panel < weights.count; ++panel) {
      V sums[Count][2] = {};
      const V* row = weights.of(panel, 0);
      for (Index target = 0; target < weights.size; ++target, row += 2) {
        SPIKING_UNROLL for (int s = 0; s < Count; ++s) {
          const Real grad = reinterpret_cast<const Real*>(samples[s].grad)[target];
          sums[s][0] += row[0] * grad, sums[s][1] += row[1] * grad;
        }
      }
      SPIKING_UNROLL for (int s = 0; s < Count; ++s) {
        samples[s].fed[2 * panel] = sums[s][0], samples[s].fed[2 * panel + 1] = sums[s][1];
      }
    }
  }

  template <class Pass>
  static void backward(const Backward& whole, const Panels<2>& weights, Index first, int count,
                       V* memory) {
    const ScanBackward<Step>& call = whole.scan;
    const typename Plain::Numbers numbers(call.inputs);
    const Index vectors = weights.vectors();
    Sample<Pass> samples[kSamples];
    for (int s = 0; s < count; ++s) {
      samples[s].begin(whole, first + s, memory + s * vectors * Sample<Pass>::kArrays, vectors);
    }
    for (Index t = call.inputs.extent.steps - 1; t >= 0; --t) {
      for (int s = 0; s < count; ++s) samples[s].step_back(call, numbers.of, t);
      if (count == kSamples) feed_back<kSamples>(weights, samples);
      for (int s = 0; s < count % kSamples; ++s) feed_back<1>(weights, samples + s);
    }
    for (const Sample<Pass>* s = samples; s < samples + count; ++s) {
      for (int n = 0; n < kStates; ++n) s->tile.write(call.grad_initial[n], s->grads + n, kStates);
      for (int n = 0; n < kCoefficients; ++n) {
        if (Pass::learns(n)) s->tile.write(call.grad_coefficients[n], s->totals + n, kCoefficients);
      }
    }
  }

  // An equal run of samples for each thread.
  struct Shares {
    Index samples;
    int count;

    Shares(const Extent& extent, Index size, int threads)
        : samples(extent.groups * extent.width / size),
          count(smaller(samples, threads_for(samples * size * extent.steps, threads))) {}
    Index start(Index share) const { return samples * share / count; }
  };

  static void run_forward(const void* bytes, Dtype, int threads) {
    const auto call = unpack<Forward>(bytes);
    const Extent& extent = call.scan.inputs.extent;
    const Panels<4> weights(call.weight, call.size);
    const Shares shares(extent, call.size, threads);
    const Scratch<V> memory(weights.vectors() * (1 + kStates + kCoefficients), shares.count);
    const Scratch<Index> active(call.size + kCacheLine, shares.count);
    prefer_huge_pages<Real>(call.scan.output, extent);
    prefer_huge_pages<Real>(call.currents, extent);
    for_each_task(shares.count, shares.count, [&](Index share) {
      for (Index sample = shares.start(share); sample < shares.start(share + 1); ++sample) {
        forward(call, weights, sample, memory.of(share), active.of(share));
      }
    });
  }

  template <class Pass>
  static void share_backward(const Backward& call, int threads) {
    const Panels<2> weights(call.weight, call.size);
    const Shares shares(call.scan.inputs.extent, call.size, threads);
    const Scratch<V> memory(kSamples * weights.vectors() * Sample<Pass>::kArrays, shares.count);
    prefer_huge_pages<Real>(call.scan.grad_x, call.scan.inputs.extent);
    for_each_task(shares.count, shares.count, [&](Index share) {
      const Index stop = shares.start(share + 1);
      for (Index first = shares.start(share); first < stop; first += kSamples) {
        backward<Pass>(call, weights, first, smaller(kSamples, stop - first), memory.of(share));
      }
    });
  }

  static void run_backward(const void* bytes, Dtype, int threads) {
    const auto call = unpack<Backward>(bytes);
    if (call.scan.learning) return share_backward<typename Step::Learning>(call, threads);
    share_backward<typename Step::Fixed>(call, threads);
  }

  static constexpr Kernel kKernels[] = {{"recurrent_forward", sizeof(Forward), run_forward},
                                        {"recurrent_backward", sizeof(Backward), run_backward},
                                        {}};
};

}  // namespace
}  // namespace spiking
