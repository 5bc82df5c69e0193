// The weight gradient of the usual convolution: 3x3, with a stride and a padding of 1.
//
// The images are stacked into one tall map, with a line and a column of zeros between them. A spike
// then meets its nine gradients at fixed offsets, so one list serves all taps, and one vector of
// output channels for many lines fits in the first cache.
#pragma once

#include "../base/panels.h"
#include "spike_bits.h"

namespace spiking {
namespace {

template <class Real>
struct NineTaps {
  using V = typename Format<Real>::Vector;
  using Row = PanelRow<Real, 1>;
  static constexpr Index kLanes = Row::kLanes, kOutputs = kWidestPanel * kLanes;
  // A chunk's places set the order of the sums, so they must not depend on the instruction set.
  static constexpr Index kPlaces = 640, kWidestMap = kPlaces / 5, kInputs = 128, kTaps = 9;
  static constexpr Index kListStride = kPlaces + kCacheLine / sizeof(std::uint16_t);

  struct Memory {
    // The odd length keeps the same place of each vector out of one cache set.
    V grads[kWidestPanel][kPlaces + 5];
    Row sums[kWidestPanel][kInputs * kTaps];
    std::uint16_t places[kInputs][kListStride], lengths[kInputs];
  };

  struct Task {
    Index first_output, outputs, first_input, inputs;
  };

  static bool suits(const Connections& shape) {
    const auto usual = [](const Axis& axis) {
      return axis.taps == 3 && axis.stride == 1 && axis.padding == 1 && axis.dilation == 1;
    };
    return usual(shape.rows) && usual(shape.columns) && shape.columns.inputs < kWidestMap;
  }

  // A line's first pixel, or -1 for a line of zeros.
  static Index first_pixel(const Connections& shape, Index line) {
    const Index image = line / (shape.rows.inputs + 1), row = line % (shape.rows.inputs + 1);
    const bool zeros = line < 0 || row == shape.rows.inputs || image >= shape.images;
    return zeros ? -1 : (image * shape.rows.inputs + row) * shape.columns.inputs;
  }

  // Copies the lines' gradients, and those of a line on each side.
  static bool read_gradients(const EventWeightGradient& call, const Task task, Index first,
                             Index lines, Memory& memory) {
    const Connections& shape = call.connections;
    const Index columns = shape.columns.inputs, stride = shape.out_channels;
    const Real* grad_y = static_cast<const Real*>(call.grad_y) + task.first_output;
    FiniteCheck<V> check;
    for (Index line = 0; line < lines + 2; ++line) {
      const Index pixel = first_pixel(shape, first + line - 1);
      for (Index column = 0; column < columns; ++column) {
        const Real* from = grad_y + larger(0, pixel + column) * stride;
        for (Index i = 0; i * kLanes < task.outputs; ++i) {
          prefetch_for_later(from + 8 * stride + i * kLanes);
          const V values =
              pixel < 0 ? V{} : load_up_to(from + i * kLanes, task.outputs - i * kLanes);
          check.see(memory.grads[i][line * (columns + 1) + column + 1] = values);
        }
      }
    }
    return check.passed();
  }

  static void list_spikes(const Connections& shape, const Task task, Index first, Index lines,
                          Memory& memory) {
    const Index columns = shape.columns.inputs;
    std::memset(memory.lengths, 0, sizeof memory.lengths);
    for (Index line = 0; line < lines; ++line) {
      const Index pixel = first_pixel(shape, first + line);
      for (Index column = 0; column < columns && pixel >= 0; ++column) {
        const Index bit = (pixel + column) * shape.in_channels + task.first_input;
        for_each_word(shape.bits, bit, task.inputs, [&](Index offset, std::uint64_t word) {
          for (; word; word &= word - 1) {
            const Index input = offset + __builtin_ctzll(word);
            memory.places[input][memory.lengths[input]++] = line * (columns + 1) + column;
          }
        });
      }
    }
  }

  // A spike's place is that of the gradient that its last tap meets.
  // Inlined, it would run out of registers for its addresses.
  __attribute__((noinline)) static void add(const V* grads, Index pitch,
                                            const std::uint16_t* places, Index length, Row* sums) {
    V taps[kTaps];
    SPIKING_UNROLL for (int tap = 0; tap < kTaps; ++tap) taps[tap] = sums[tap].vectors[0];
    for (Index i = 0; i < length; ++i) {
      const V* line = grads + places[i];
      SPIKING_UNROLL for (int row = 2; row >= 0; --row, line += pitch) {
        SPIKING_UNROLL for (int column = 2; column >= 0; --column) taps[3 * row + column] +=
            line[2 - column];
      }
    }
    SPIKING_UNROLL for (int tap = 0; tap < kTaps; ++tap) sums[tap].vectors[0] = taps[tap];
  }

  static bool sum_part(const EventWeightGradient& call, const Task task, Index part,
                       Memory& memory) {
    const Connections& shape = call.connections;
    const Index pitch = shape.columns.inputs + 1, all = shape.images * (shape.rows.inputs + 1);
    const Index chunk = kPlaces / pitch - 2, end = all * (part + 1) / call.parts;
    const Index vectors = divide_up(task.outputs, kLanes);
    for (Index i = 0; i < vectors; ++i) {
      std::memset(memory.grads[i], 0, sizeof memory.grads[i]);
      std::memset(memory.sums[i], 0, divide_up(task.inputs, kLanes) * kLanes * kTaps * sizeof(V));
    }
    for (Index first = all * part / call.parts; first < end; first += chunk) {
      const Index lines = smaller(chunk, end - first);
      if (!read_gradients(call, task, first, lines, memory)) return false;
      list_spikes(shape, task, first, lines, memory);
      for (Index i = 0; i < vectors; ++i) {
        for (Index input = 0; input < task.inputs; ++input) {
          add(memory.grads[i], pitch, memory.places[input], memory.lengths[input],
              memory.sums[i] + input * kTaps);
        }
      }
    }
    const Index stride = shape.in_channels * kTaps;
    Real* to = static_cast<Real*>(call.grad_weights) + task.first_input * kTaps +
               (part * shape.out_channels + task.first_output) * stride;
    for (Index i = 0; i < vectors; ++i, to += kLanes * stride) {
      write_transposed(memory.sums[i], WeightBlock<Real>{to, stride, task.outputs - i * kLanes,
                                                         task.inputs * kTaps});
    }
    return true;
  }

  static void run(const EventWeightGradient& call, int threads) {
    const Index inputs = call.connections.in_channels, outputs = call.connections.out_channels;
    const Index blocks = divide_up(inputs, kInputs), panels = divide_up(outputs, kOutputs);
    const Scratch<Memory> memory(1, threads);
    *call.finite =
        all_tasks<true>(call.parts * panels * blocks, threads, [&](Index index, int thread) {
          const Index input = index % blocks * kInputs, output = index / blocks % panels * kOutputs;
          const Task task{output, smaller(kOutputs, outputs - output), input,
                          smaller(kInputs, inputs - input)};
          return sum_part(call, task, index / blocks / panels, *memory.of(thread));
        });
  }
};

}  // namespace
}  // namespace spiking
