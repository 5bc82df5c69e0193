// Convolutions of spikes, and their weight gradients, as sums of the rows that spikes select.
// Each sum has a fixed order, so no result depends on the threads or the instruction set.
#pragma once

#include "../base/panels.h"
#include "nine_taps.h"
#include "spike_lists.h"

namespace spiking {
namespace {

template <class Real>
struct Events {
  using V = typename Format<Real>::Vector;
  using WidestRow = PanelRow<Real, kWidestPanel>;

  // The weight gradient adds up rows of grad_y, from this many pixels at a time.
  static constexpr Index kChunk = 512;
  // The extra cache line keeps the ends of the lists of pixels out of each other's cache sets.
  static constexpr Index kListStride = kChunk + kCacheLine / sizeof(std::uint16_t);
  // A thread that takes fewer pixels spends too long copying weights.
  static constexpr Index kPixelsPerShare = 1024;

  // A range of output pixels, and one panel of output channels.
  struct Task {
    Index first_pixel, pixels, first_output, outputs;

    Task(const SpikeLists& lists, Index all_pixels, Index share, Index shares, Index panel)
        : first_pixel(all_pixels * share / shares),
          pixels(all_pixels * (share + 1) / shares - first_pixel),
          first_output(panel * WidestRow::kColumns),
          outputs(smaller(WidestRow::kColumns, lists.shape.out_channels - first_output)) {}

    template <class Weight>
    WeightBlock<Weight> weights(const SpikeLists& lists, Weight* all, Index block) const {
      const Index stride = lists.shape.in_channels * lists.taps;
      return {all + first_output * stride + lists.first_weight(block), stride, outputs,
              lists.weights(block)};
    }
  };

  static Index panel_rows(const SpikeLists& lists) {
    return divide_up(lists.weights(0), WidestRow::kLanes) * WidestRow::kLanes;
  }

  static int threads_worth_waking(const Connections& shape, int threads) {
    const Index pixels = shape.images * shape.rows.outputs * shape.columns.outputs;
    const Index inputs = shape.in_channels * shape.rows.taps * shape.columns.taps;
    return threads_for((pixels / 64 + 1) * inputs * shape.out_channels / 4, threads);
  }

  static Index shares(const SpikeLists& lists, Index panels, int threads) {
    return lists.output_pixels >= threads * kPixelsPerShare ? threads : divide_up(threads, panels);
  }

  template <class Row>
  static bool forward(const EventForward& call, const SpikeLists& lists, const Task task,
                      Row* panel) {
    const Index stride = lists.shape.out_channels;
    const Real* bias = static_cast<const Real*>(call.bias);
    const Row start = bias ? Row::read(bias + task.first_output, task.outputs) : Row{};
    Sums sums;
    for (Index block = 0; block < lists.blocks; ++block) {
      const auto weights = task.weights(lists, static_cast<const Real*>(call.weight), block);
      if (!read_transposed(weights, panel)) return false;
      Real* y = static_cast<Real*>(call.y) + task.first_pixel * stride + task.first_output;
      auto pixel = lists.output_pixel(task.first_pixel);
      for (Index i = 0; i < task.pixels; ++i, y += stride) {
        if (i % Sums::kMostPixels == 0) {
          sums.list(lists, block, pixel, smaller(Sums::kMostPixels, task.pixels - i),
                    [&](auto& each) { lists.advance(each); });
        }
        prefetch_row<Row>(y + 2 * stride);
        Row sum = block ? Row::read(y, task.outputs) : start;
        sums.add(i % Sums::kMostPixels, panel, sum);
        sum.write(y, task.outputs);
      }
    }
    return true;
  }

  static void run(const EventForward& call, int threads) {
    threads = threads_worth_waking(call.connections, threads);
    const SpikeLists lists(call.connections, threads);
    const Index outputs = lists.shape.out_channels;
    const Index panels = divide_up(outputs, WidestRow::kColumns);
    const Index shares = Events::shares(lists, panels, threads);
    const Scratch<WidestRow> weights(panel_rows(lists), threads);

    *call.finite = all_tasks<true>(shares * panels, threads, [&](Index index, int thread) {
      const Task task(lists, lists.output_pixels, index / panels, shares, index % panels);
      return with_panel_for<Real>(task.outputs, [&](auto row) {
        return forward(call, lists, task, reinterpret_cast<decltype(row)*>(weights.of(thread)));
      });
    });
  }

  template <class Row>
  static SPIKING_INLINE void prefetch_row(const Real* row) {
    SPIKING_UNROLL for (Index at = 0; at < Row::kColumns; at += kCacheLine / sizeof(Real)) {
      prefetch_for_later(row + at);
    }
  }

  // For each weight of a block, the pixels of a chunk at which it met a spike.
  struct PixelLists {
    std::uint16_t *entries, *lengths;
    bool filled;  // By the task before, which had the same single chunk.
  };

  template <class Row>
  static bool weight_gradient(const Real* grad_y, const SpikeLists& lists, const Task task,
                              Index block, const PixelLists met, Row* sums, Row* panel) {
    const Index stride = lists.shape.out_channels, weights = lists.weights(block);
    FiniteCheck<V> check;
    grad_y += task.first_pixel * stride + task.first_output;
    auto pixel = lists.output_pixel(task.first_pixel);
    for (Index done = 0; done < task.pixels; done += kChunk) {
      if (!met.filled) std::memset(met.lengths, 0, weights * sizeof *met.lengths);
      for (Index i = 0; i < smaller(kChunk, task.pixels - done); ++i, grad_y += stride) {
        prefetch_row<Row>(grad_y + 4 * stride);
        panel[i] = Row::read(grad_y, task.outputs);
        for (const V values : panel[i].vectors) check.see(values);
        if (met.filled) continue;
        Entry found[kBlockWeights + kCopied];
        for (const Entry *weight = found, *end = lists.list(block, pixel, found); weight != end;
             ++weight) {
          met.entries[*weight * kListStride + met.lengths[*weight]++] = i;
        }
        lists.advance(pixel);
      }
      for (Index weight = 0; weight < weights; ++weight) {
        const std::uint16_t* entry = met.entries + weight * kListStride;
        prefetch(entry + 2 * kListStride);
        Row sum = {};
        for (Index i = 0; i < met.lengths[weight]; ++i) sum += panel[entry[i]];
        if (done) sum += sums[weight];
        sums[weight] = sum;
      }
    }
    return check.passed();
  }

  static void run(const EventWeightGradient& call, int threads) {
    threads = threads_worth_waking(call.connections, threads);
    if (NineTaps<Real>::suits(call.connections)) return NineTaps<Real>::run(call, threads);
    const SpikeLists lists(call.connections, threads);
    const Index outputs = lists.shape.out_channels, rows = panel_rows(lists);
    const Index panels = divide_up(outputs, WidestRow::kColumns);
    const Index size = outputs * lists.shape.in_channels * lists.taps;
    const Scratch<WidestRow> sums_and_panel(rows + kChunk, threads);
    const Scratch<std::uint16_t> met(rows * (kListStride + 1), threads);

    const Scratch<Index> listed(1, threads);
    for (int thread = 0; thread < threads; ++thread) *listed.of(thread) = -1;

    const Index tasks = call.parts * panels * lists.blocks;
    *call.finite = all_tasks<true>(tasks, threads, [&](Index index, int thread) {
      const Index block = index / panels % lists.blocks, part = index / lists.blocks / panels;
      const Task task(lists, lists.output_pixels, part, call.parts, index % panels);
      const bool filled = std::exchange(*listed.of(thread), index / panels) == index / panels;
      return with_panel_for<Real>(task.outputs, [&](auto row) {
        auto* sums = reinterpret_cast<decltype(row)*>(sums_and_panel.of(thread));
        const PixelLists mine{met.of(thread), met.of(thread) + rows * kListStride,
                              filled && task.pixels <= kChunk};
        const bool finite = weight_gradient(static_cast<const Real*>(call.grad_y), lists, task,
                                            block, mine, sums, sums + rows);
        Real* grad_weight = static_cast<Real*>(call.grad_weights) + part * size;
        write_transposed(sums, task.weights(lists, grad_weight, block));
        return finite;
      });
    });
  }
};

}  // namespace
}  // namespace spiking
