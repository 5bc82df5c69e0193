// A convolution of spikes and its neurons in one pass: bits in, bits out, and the currents between
// them in registers. It adds in the order of events.h, so the spikes are the same.
#pragma once

#include "../loops/scan_to_bits.h"
#include "events.h"

namespace spiking {
namespace {

template <class Step, class Real>
struct FiringEvents {
  using V = typename Format<Real>::Vector;
  using Call = EventFire<Step>;
  using Task = typename Events<Real>::Task;
  using WidestRow = typename Events<Real>::WidestRow;

  // The neurons of one pixel and one panel.
  template <class Row>
  struct Neurons {
    static constexpr int kVectors = Row::kColumns / Row::kLanes;
    const ScanInputs<Step>& in;
    const typename Scan<Step, Real>::Numbers numbers{in};
    V coefficients[kVectors][Step::kCoefficients] = {}, initial[kVectors][Step::kStates] = {};
    V states[kVectors][Step::kStates];

    void read(Index first, Index count) {
      const Tile<Real> tile{0, 0, count, first};
      for (int n = 0; n < Step::kStates; ++n) {
        tile.read(in.initial[n], &initial[0][n], Step::kStates);
      }
      for (int n = 0; n < Step::kCoefficients; ++n) {
        tile.read(in.coefficients[n], &coefficients[0][n], Step::kCoefficients);
      }
    }

    SPIKING_INLINE void fire(Index options, const Row& currents, void* bits, Index first,
                             Index count) {
      std::uint64_t words[divide_up(Row::kColumns, 64)] = {};
      SPIKING_UNROLL for (int i = 0; i < kVectors; ++i) {
        V spikes;
        Step::step(options, currents.vectors + i, states[i], coefficients[i], numbers.of, &spikes);
        words[i * Row::kLanes / 64] |= lanes_equal(spikes, Real(1)) << i * Row::kLanes % 64;
      }
      for (Index at = 0; at < Row::kColumns && at < count; at += 64) {
        deposit(bits, first + at, smaller(64, count - at), words[at / 64]);
      }
    }
  };

  static bool same_at_every_pixel(const ScanInputs<Step>& in, Index channels) {
    const auto same = [&](const Coefficient& c) { return c.period && channels % c.period == 0; };
    bool all = true;
    for (const Coefficient& each : in.initial) all = all && same(each);
    for (const Coefficient& each : in.coefficients) all = all && same(each);
    return all;
  }

  // A task's pixels are those of one time step. `partial` has the sums of all but the last block.
  template <Index Options, class Row>
  static bool fire(const Call& call, const SpikeLists& lists, const Task task, Row* panel,
                   Row* partial) {
    const Connections& shape = lists.shape;
    const Extent& extent = call.neurons.extent;
    const Index options = Options == kAnyOptions ? call.neurons.options : Options;
    const Index channels = shape.out_channels, group_pixels = extent.width / channels;
    const Index step_images = group_pixels / (shape.rows.outputs * shape.columns.outputs);
    const bool same = same_at_every_pixel(call.neurons, channels);
    const Real* bias = static_cast<const Real*>(call.bias);
    const Row start = bias ? Row::read(bias + task.first_output, task.outputs) : Row{};
    Neurons<Row> neurons{call.neurons};
    Sums sums;

    for (Index block = 0; block < lists.blocks; ++block) {
      const auto weights = task.weights(lists, static_cast<const Real*>(call.weight), block);
      if (!read_transposed(weights, panel)) return false;
      const bool last = block + 1 == lists.blocks;
      for (Index i = 0; i < task.pixels; ++i) {
        const Index place = task.first_pixel + i, group = place / group_pixels;
        Index index = place + group * (extent.steps - 1) * group_pixels;
        auto pixel = lists.output_pixel(index);
        if (last && !(i && same)) neurons.read(place * channels + task.first_output, task.outputs);
        if (last) std::memcpy(neurons.states, neurons.initial, sizeof neurons.states);
        for (Index t = 0; t < extent.steps; ++t) {
          if (t % Sums::kMostPixels == 0) {
            sums.list(lists, block, pixel, smaller(Sums::kMostPixels, extent.steps - t),
                      [&](auto& each) { each.image += step_images; });
          }
          Row sum = block ? partial[i * extent.steps + t] : start;
          sums.add(t % Sums::kMostPixels, panel, sum);
          if (last) {
            neurons.fire(options, sum, call.spikes, index * channels + task.first_output,
                         task.outputs);
          } else {
            partial[i * extent.steps + t] = sum;
          }
          index += group_pixels;
        }
      }
    }
    return true;
  }

  static void run(const Call& call, int threads) {
    threads = Events<Real>::threads_worth_waking(call.connections, threads);
    const SpikeLists lists(call.connections, threads);
    const Index steps = call.neurons.extent.steps, pixels = lists.output_pixels / steps;
    const Index panels = divide_up(lists.shape.out_channels, WidestRow::kColumns);
    const Index shares = Events<Real>::shares(lists, panels, threads);
    const Index rows = Events<Real>::panel_rows(lists);
    const Index partial_rows = lists.blocks > 1 ? divide_up(pixels, shares) * steps : 0;
    const Scratch<WidestRow> scratch(rows + partial_rows, threads);
    const bool usual = !((call.neurons.options ^ Step::kUsualOptions) & kForwardOptions);

    const bool finite = all_tasks<true>(shares * panels, threads, [&](Index index, int thread) {
      const Task task(lists, pixels, index / panels, shares, index % panels);
      return with_panel_for<Real>(task.outputs, [&](auto row) {
        using Row = decltype(row);
        Row* panel = reinterpret_cast<Row*>(scratch.of(thread));
        const auto run = usual ? fire<Step::kUsualOptions, Row> : fire<kAnyOptions, Row>;
        return run(call, lists, task, panel, panel + rows);
      });
    });
    *call.ones =
        finite ? count_ones(call.spikes, lists.output_pixels * lists.shape.out_channels) : -1;
  }
};

}  // namespace
}  // namespace spiking
