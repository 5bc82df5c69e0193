// Batch norm's arithmetic for each channel. Its sums over the neurons are in double, in one order.
#pragma once

#include "../base/work.h"

namespace spiking {
namespace {

template <class Real>
struct NormChannels {
  static constexpr Index kChannels = 32;  // Of one task.

  // Calls body(first channel, channels).
  template <class Body>
  static void share(const Extent& extent, int threads, Body body) {
    threads = threads_for(extent.groups * extent.width / 4, threads);
    all_tasks(divide_up(extent.width, kChannels), threads, [&](Index task, int) {
      return body(task * kChannels, smaller(kChannels, extent.width - task * kChannels)), true;
    });
  }

  // Adds term(a neuron's place, its channel's place in the task) to that channel's total.
  template <class Term>
  static void pool(const Extent& extent, Index first, Index count, double* totals, Term term) {
    for (Index row = 0; row < extent.groups; ++row) {
      for (Index i = 0; i < count; ++i) totals[i] += term(row * extent.width + first + i, i);
    }
  }

  static Real* real(void* data) { return static_cast<Real*>(data); }

  static void run(const NormFold& call, int threads) {
    const Extent& extent = call.extent;
    const Real *means = real(call.means), *squares = real(call.squares);
    Real *running_mean = real(call.running_mean), *running_variance = real(call.running_variance);
    const double values = double(extent.groups) * extent.steps, steps = extent.steps;
    share(extent, threads, [&](Index first, Index count) {
      double centres[kChannels] = {}, spreads[kChannels] = {};
      if (means) {
        pool(extent, first, count, centres, [&](Index at, Index) { return means[at]; });
        for (double& centre : centres) centre /= extent.groups;
        pool(extent, first, count, spreads, [&](Index at, Index i) {
          return squares[at] + steps * (means[at] - centres[i]) * (means[at] - centres[i]);
        });
      }
      for (Index i = 0, c = first; i < count; ++i, ++c) {
        const Real mean = means ? centres[i] : running_mean[c];
        const Real variance = means ? spreads[i] / values : running_variance[c];
        if (call.batches) {
          running_mean[c] += call.momentum * (mean - running_mean[c]);
          running_variance[c] += call.momentum * (spreads[i] / (values - 1) - running_variance[c]);
        }
        const Real weight = call.weight ? real(call.weight)[c] : 1, gain = call.gain;
        const Real scale = weight / std::sqrt(variance + Real(call.eps));
        const Real shift = (call.bias ? real(call.bias)[c] : 0) - mean * scale;
        const Real folded[] = {scale * gain, shift * gain, mean, variance};
        for (int row = 0; row < 4; ++row) real(call.folded)[row * extent.width + c] = folded[row];
      }
    });
    if (call.batches) ++*static_cast<Index*>(call.batches);
  }

  static void run(const NormSums& call, int threads) {
    const Extent& extent = call.extent;
    const Real *grad_scales = real(call.grad_scales), *grad_shifts = real(call.grad_shifts);
    share(extent, threads, [&](Index first, Index count) {
      double of_scale[kChannels] = {}, of_shift[kChannels] = {};
      pool(extent, first, count, of_scale, [&](Index at, Index) { return grad_scales[at]; });
      pool(extent, first, count, of_shift, [&](Index at, Index) { return grad_shifts[at]; });
      for (Index i = 0, c = first; i < count; ++i, ++c) {
        const double variance = real(call.variance)[c] + call.eps;
        const double factor = -real(call.scale)[c] / (double(extent.groups) * extent.steps);
        const double sums[] = {call.gain * of_scale[i] / std::sqrt(variance),
                               call.gain * of_shift[i], factor * of_scale[i] / variance,
                               factor * of_shift[i]};
        for (int row = 0; row < 4; ++row) real(call.sums)[row * extent.width + c] = sums[row];
      }
    });
  }
};

}  // namespace
}  // namespace spiking
