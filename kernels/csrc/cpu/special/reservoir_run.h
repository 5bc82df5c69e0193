// The reservoir. A step is one pass of vectors over the membranes, and then only the connections of
// the neurons that fired.
#pragma once

#include "../connections/spike_bits.h"
#include "reservoir_learning.h"

namespace spiking {
namespace {

struct ReservoirRunner {
  static constexpr int kLanes = kVectorBytes / sizeof(int), kWord = 64;

  static SPIKING_INLINE std::uint64_t set_lanes(Int32s mask) {
    return lanes_equal(mask ? Floats{} + 1.0f : Floats{}, 1.0f);
  }

  // Lists the neurons that fire, and returns how many do.
  static int fire(const ReservoirRun& call, int step, int* v, const int* last, int* fired) {
    const int blocked_from = step - call.refractory, threshold = call.threshold, leak = call.leak;
    int count = 0;
    for (int first = 0, end = call.pitch; first < end; first += kWord) {
      std::uint64_t word = 0;
      SPIKING_UNROLL for (int at = 0; at < kWord; at += kLanes) {
        Int32s membranes, lasts;
        std::memcpy(&membranes, v + first + at, kVectorBytes);
        std::memcpy(&lasts, last + first + at, kVectorBytes);
        word |= set_lanes(leak_or_fire(membranes, lasts, blocked_from, threshold, leak)) << at;
        std::memcpy(v + first + at, &membranes, kVectorBytes);
      }
      for (; word; word &= word - 1) fired[count++] = first + __builtin_ctzll(word);
    }
    return count;
  }

  // A few loads go ahead of their stores, since a load may have to wait until the address of every
  // store before it is known.
  static SPIKING_INLINE void deliver(const ReservoirRun& call, int neuron, int* v) {
    constexpr int kAhead = 4;
    const int *const partners = call.outgoing.partners, *const weights = call.weights;
    Index at = call.outgoing.starts[neuron];
    const Index end = call.outgoing.starts[neuron + 1];
    for (; at + kAhead <= end; at += kAhead) {
      Index targets[kAhead];
      int sizes[kAhead];
      SPIKING_UNROLL for (int k = 0; k < kAhead; ++k) {
        targets[k] = partners[at + k], sizes[k] = weights[at + k];
      }
      SPIKING_UNROLL for (int k = 0; k < kAhead; ++k) v[targets[k]] += sizes[k];
    }
    for (; at < end; ++at) v[partners[at]] += weights[at];
  }

  template <bool kLearning>
  static void run_sample(const ReservoirRun call, Index sample, int* v) {
    int *last = v + call.pitch, *fired = last + call.pitch, *before = fired + call.pitch;
    auto* history = reinterpret_cast<unsigned*>(before + call.pitch);
    const LazyStdp stdp{call, last, history, kLearning ? history + call.pitch : nullptr};
    for (Index at = 0; at < call.pitch; ++at) v[at] = 0, last[at] = never(call);
    if constexpr (kLearning) stdp.clear();
    const signed char* x = call.x + sample * call.steps * call.inputs;
    for (int step = 0; step < call.steps; ++step) {
      int count = fire(call, step, v, last, fired);
      for (Index input = 0; input < call.inputs; ++input) {
        fired[count] = call.input_neurons[input];
        count += *x++ > 0;
      }
      for (int k = 0; k < count; ++k) before[k] = record_spike(call, sample, step, fired[k], last);
      if constexpr (kLearning) stdp.note(step, fired, count);
      for (int k = 0; k < count; ++k) {
        if constexpr (kLearning) stdp.settle<true>(fired[k], before[k], step);
        deliver(call, fired[k], v);
      }
    }
    for (int neuron = 0; kLearning && neuron < call.neurons; ++neuron) {
      if (last[neuron] >= 0) stdp.settle<false>(neuron, last[neuron], call.steps - 1);
    }
  }

  static void run(const ReservoirRun& call, Dtype, int threads) {
    all_tasks(call.workers, smaller(threads, call.workers), [&](Index worker, int) {
      for (Index sample = worker; sample < call.samples; sample += call.workers) {
        call.rate ? run_sample<true>(call, sample, call.scratch)
                  : run_sample<false>(call, sample, call.scratch + worker * 4 * call.pitch);
      }
      return true;
    });
  }
};

}  // namespace
}  // namespace spiking
