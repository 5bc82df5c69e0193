// A convolution that starts from its input: each value that is not 0 adds its weights to the
// outputs around it. The values may be spikes, counts, or a gradient that max pooling has thinned.
//
// One image's outputs are summed in a canvas with margins, so that no tap has to be checked. Every
// sum has a fixed order, so no result depends on the threads.
#pragma once

#include "row_products.h"

namespace spiking {
namespace {

template <class Real>
struct Scatter {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real);
#if SPIKING_VECTOR_BYTES == 64 || defined(__aarch64__)
  static constexpr int kRegisters = 26;
#else
  static constexpr int kRegisters = 12;
#endif
  static constexpr int kMostTaps = kRegisters / 2;
  static constexpr Index kWord = 56;  // The bits that one load gives, wherever they start.

  // Taps that an input pixel uses together. With a stride, those depend on the pixel's phase.
  struct Group {
    Index first, taps, offsets[kMostTaps], numbers[kMostTaps];
  };

  // How the input along one axis maps to the canvas.
  struct Span {
    Index margin, size;
    explicit Span(const Axis& axis)
        : margin((axis.taps - 1) * axis.dilation / axis.stride),
          size(margin + larger(axis.outputs, (axis.inputs - 1 + axis.padding) / axis.stride + 1)) {}
  };

  // A panel is `Vectors` vectors of output channels. Its weights are [group, channel, tap].
  template <int Vectors>
  struct Work {
    const Connections& shape;
    const Real* const values;  // Null if the input is bits.
    const Span rows, columns;
    const Index taps, channels, panels, phases, canvas_size;
    const Scratch<Group> groups;
    const Scratch<Index> starts;  // Each phase's first group.

    Work(const Connections& shape, const void* values)
        : shape(shape),
          values(static_cast<const Real*>(values)),
          rows(shape.rows),
          columns(shape.columns),
          taps(shape.rows.taps * shape.columns.taps),
          channels(shape.in_channels),
          panels(divide_up(shape.out_channels, Vectors * kLanes)),
          phases(shape.rows.stride * shape.columns.stride),
          canvas_size(rows.size * columns.size * Vectors),
          groups(taps),
          starts(phases + 1) {
      Index count = 0, placed = 0;
      for (Index phase = 0; phase < phases; ++phase) {
        starts.data[phase] = count;
        Index own = 0, seen = 0;
        for (Index tap = 0; tap < taps; ++tap) own += phase_of(tap) == phase;
        const Index size = own ? divide_up(own, divide_up(own, kMostTaps)) : 1;
        for (Index tap = 0; tap < taps; ++tap) {
          if (phase_of(tap) != phase) continue;
          if (seen++ % size == 0) groups.data[count++] = {placed, 0, {}, {}};
          Group& group = groups.data[count - 1];
          const Index up = reach(shape.rows, tap / shape.columns.taps) / shape.rows.stride;
          const Index left = reach(shape.columns, tap % shape.columns.taps) / shape.columns.stride;
          group.offsets[group.taps] = -(up * columns.size + left) * Vectors;
          group.numbers[group.taps++] = tap;
          ++placed;
        }
      }
      starts.data[phases] = count;
    }

    static Index reach(const Axis& axis, Index tap) { return tap * axis.dilation; }

    Index phase_of(Index tap) const {
      const Axis &down = shape.rows, &across = shape.columns;
      return reach(down, tap / across.taps) % down.stride * across.stride +
             reach(across, tap % across.taps) % across.stride;
    }

    Index panel_size() const { return taps * channels * Vectors; }

    // For each of one output's weights, the place of its row in the panel.
    void locate_weights(Index* places) const {
      Index place = 0;
      for (const Group* group = groups.data; group != groups.data + starts.data[phases]; ++group) {
        for (Index channel = 0; channel < channels; ++channel) {
          for (Index tap = 0; tap < group->taps; ++tap, place += Vectors)
            places[channel * taps + group->numbers[tap]] = place;
        }
      }
    }

    // Calls body(a place in the canvas, its pixel among all outputs).
    template <class Body>
    void each_output(V* canvas, Index image, Body body) const {
      Index pixel = image * shape.rows.outputs * shape.columns.outputs;
      for (Index row = 0; row < shape.rows.outputs; ++row) {
        V* place = canvas + ((rows.margin + row) * columns.size + columns.margin) * Vectors;
        for (Index n = 0; n < shape.columns.outputs; ++n, place += Vectors) body(place, pixel++);
      }
    }

    // One row of input pixels. Bit `first + n` says whether its n-th value is other than 0.
    struct Line {
      const char* bits;
      Index first;
      const Real* values;

      SPIKING_INLINE std::uint64_t events(Index at, Index count) const {
        std::uint64_t set;
        std::memcpy(&set, bits + (std::uint64_t(first + at) >> 3), sizeof set);
        return set >> ((first + at) & 7) & ((1ull << smaller(kWord, count)) - 1);
      }
    };

    Index words_in_a_line() const { return shape.columns.inputs * channels / 64 + 2; }

    Line line_at(Index first, Index count, std::uint64_t* words) const {
      if (!values) return {static_cast<const char*>(shape.bits), first, nullptr};
      for (Index done = 0; done < count; done += 64) {
        std::uint64_t zeros = 0;
        SPIKING_UNROLL for (Index at = 0; at < 64; at += kLanes) {
          zeros |= lanes_equal(load_up_to(values + first + done + at, count - done - at), Real(0))
                   << at;
        }
        words[done / 64] = ~zeros;
      }
      return {reinterpret_cast<const char*>(words), 0, values + first};
    }

    template <bool Gradient>
    void sweep(Index image, V* canvas, V* panel, std::uint64_t* words) const {
      const Axis &down = shape.rows, &across = shape.columns;
      const Index length = across.inputs * channels;
      for (Index y = 0; y < down.inputs; ++y) {
        const Line line = line_at((image * down.inputs + y) * length, length, words);
        const Index row = y + down.padding;
        for (Index x = 0; x < smaller(across.stride, across.inputs); ++x) {
          const Index column = x + across.padding;
          const Index* own =
              starts.data + row % down.stride * across.stride + column % across.stride;
          V* place = canvas + ((rows.margin + row / down.stride) * columns.size + columns.margin +
                               column / across.stride) *
                                  Vectors;
          for (const Group* group = groups.data + own[0]; group != groups.data + own[1]; ++group) {
            V* weights = panel + group->first * channels * Vectors;
            with_count<kMostTaps>(group->taps, [&](auto taps) {
              spread<Gradient, taps>(line, x, *group, place, weights);
            });
          }
        }
      }
    }

    // Takes the pixels of one phase, from `x` on.
    template <bool Gradient, int Taps>
    __attribute__((noinline)) void spread(const Line line, Index x, const Group& group, V* place,
                                          V* weights) const {
      const Index count = channels, step = shape.columns.stride * count,
                  stop = shape.columns.inputs * count;
      for (Index start = x * count; start < stop; start += step, place += Vectors) {
        std::uint64_t set = line.events(start, count);
        if (!set && count <= kWord) continue;
        V held[Taps * Vectors];
        SPIKING_UNROLL for (int i = 0; i < Taps * Vectors; ++i) {
          held[i] = place[group.offsets[i / Vectors] + i % Vectors];
        }
        for (Index done = 0;;) {
          for (; set; set &= set - 1) {
            const Index channel = done + __builtin_ctzll(set);
            const Real value = line.values ? line.values[start + channel] : Real(1);
            V* own = weights + channel * Taps * Vectors;
            asm("" : "+r"(own));  // Or GCC keeps a pointer for each tap, and runs out of registers.
            SPIKING_UNROLL for (int i = 0; i < Taps * Vectors; ++i) {
              if constexpr (Gradient) own[i] = multiply_add(held[i], value, own[i]);
              if constexpr (!Gradient) held[i] = multiply_add(own[i], value, held[i]);
            }
          }
          if ((done += kWord) >= count) break;
          set = line.events(start + done, count - done);
        }
        SPIKING_UNROLL for (int i = 0; i < Taps * Vectors; ++i) {
          if constexpr (!Gradient) place[group.offsets[i / Vectors] + i % Vectors] = held[i];
        }
      }
    }
  };

  static int threads_worth_waking(const Connections& shape, int threads) {
    const Index inputs =
        shape.images * shape.rows.inputs * shape.columns.inputs * shape.in_channels;
    return threads_for(inputs * shape.out_channels / 64, threads);
  }

  template <int Vectors>
  static void forward(const ScatterForward& call, int threads) {
    const Work<Vectors> work(call.connections, call.values);
    const Index images = work.shape.images, outputs = work.shape.out_channels;
    const Index shares = smaller(images, work.panels % threads ? threads : 1);
    const Scratch<V> memory(work.panel_size() + work.canvas_size, threads);
    const Scratch<Index> places(work.channels * work.taps);
    work.locate_weights(places.data);
    const Scratch<std::uint64_t> words(work.words_in_a_line() + kCacheLine, threads);
    *call.finite = all_tasks<true>(work.panels * shares, threads, [&](Index task, int thread) {
      const Index first = task / shares * Vectors * kLanes, left = outputs - first,
                  share = task % shares;
      const Index fan_in = work.channels * work.taps;
      V *panel = memory.of(thread), *canvas = panel + work.panel_size();
      FiniteCheck<V> check;
      for (Index at = 0; at < fan_in; at += kLanes)
        for (Index output = 0; output < Vectors * kLanes; output += kLanes) {
          const Real* from = static_cast<const Real*>(call.weight) + first * fan_in + at;
          V square[kLanes];
          SPIKING_UNROLL for (Index i = 0; i < kLanes; ++i) {
            const bool there = output + i < left;
            check.see(square[i] =
                          there ? load_up_to(from + (output + i) * fan_in, fan_in - at) : V{});
          }
          transpose(square);
          SPIKING_UNROLL for (Index i = 0; i < kLanes; ++i) {
            if (at + i < fan_in) panel[places.data[at + i] + output / kLanes] = square[i];
          }
        }
      if (!check.passed()) return false;
      const Real* bias = static_cast<const Real*>(call.bias);
      using Row = PanelRow<Real, Vectors>;
      const Row start = bias ? Row::read(bias + first, left) : Row{};
      std::memset(canvas, 0, work.canvas_size * sizeof(V));
      for (Index image = images * share / shares; image < images * (share + 1) / shares; ++image) {
        work.template sweep<false>(image, canvas, panel, words.of(thread));
        work.each_output(canvas, image, [&](V* place, Index pixel) SPIKING_LAMBDA {
          Row sum = start;
          SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) sum.vectors[i] += place[i],
              place[i] = V{};
          sum.write(static_cast<Real*>(call.y) + pixel * outputs + first, left);
        });
      }
      return true;
    });
  }

  template <int Vectors>
  static void weight_gradient(const ScatterWeightGradient& call, int threads) {
    const Work<Vectors> work(call.connections, call.values);
    const Index images = work.shape.images, outputs = work.shape.out_channels, parts = call.parts;
    const Scratch<V> memory(work.panel_size() + work.canvas_size, threads);
    const Scratch<Index> places(work.channels * work.taps);
    work.locate_weights(places.data);
    const Scratch<std::uint64_t> words(work.words_in_a_line() + kCacheLine, threads);
    *call.finite = all_tasks<true>(work.panels * parts, threads, [&](Index task, int thread) {
      const Index first = task / parts * Vectors * kLanes, left = outputs - first,
                  part = task % parts;
      const Index fan_in = work.channels * work.taps;
      V *panel = memory.of(thread), *canvas = panel + work.panel_size();
      std::memset(panel, 0, (work.panel_size() + work.canvas_size) * sizeof(V));
      FiniteCheck<V> check;
      for (Index image = images * part / parts; image < images * (part + 1) / parts; ++image) {
        work.each_output(canvas, image, [&](V* place, Index pixel) SPIKING_LAMBDA {
          const Real* grad = static_cast<const Real*>(call.grad_y) + pixel * outputs + first;
          SPIKING_UNROLL for (int i = 0; i < Vectors; ++i)
              check.see(place[i] = load_up_to(grad + i * kLanes, left - i * kLanes));
        });
        work.template sweep<true>(image, canvas, panel, words.of(thread));
      }
      for (Index output = 0; output < smaller(left, Vectors * kLanes); output += kLanes)
        for (Index at = 0; at < fan_in; at += kLanes) {
          Real* to = static_cast<Real*>(call.grad_weights) + (part * outputs + first) * fan_in + at;
          V square[kLanes];
          SPIKING_UNROLL for (Index i = 0; i < kLanes; ++i) {
            square[i] = at + i < fan_in ? panel[places.data[at + i] + output / kLanes] : V{};
          }
          transpose(square);
          SPIKING_UNROLL for (Index i = 0; i < kLanes; ++i) {
            if (output + i < left) store_up_to(to + (output + i) * fan_in, square[i], fan_in - at);
          }
        }
      return check.passed();
    });
  }

  static void run(const ScatterForward& call, int threads) {
    threads = threads_worth_waking(call.connections, threads);
    (call.connections.out_channels > kLanes ? forward<2> : forward<1>)(call, threads);
  }

  static void run(const ScatterWeightGradient& call, int threads) {
    threads = threads_worth_waking(call.connections, threads);
    (call.connections.out_channels > kLanes ? weight_gradient<2> : weight_gradient<1>)(call,
                                                                                       threads);
  }
};

}  // namespace
}  // namespace spiking
