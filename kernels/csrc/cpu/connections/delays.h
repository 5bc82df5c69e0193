// Weights with delays: each input that is not zero adds its weights to the steps ahead.
#pragma once

#include "../base/maths.h"
#include "../base/multiply_add.h"
#include "../base/panels.h"
#include "../base/work.h"
#include "connection_calls.h"

namespace spiking {
namespace {

// Writes where a row is not zero, without a branch, and returns how often.
template <class Real>
Index list_nonzeros(const Real* row, Index count, std::int32_t* places) {
  Index found = 0;
  for (Index place = 0; place < count; ++place) {
    places[found] = static_cast<std::int32_t>(place);
    found += row[place] != 0;
  }
  return found;
}

template <class Real>
struct WholeDelayer {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real);
  static constexpr Index kRows = kVectorBytes == 64 ? 25 : 12, kInputsAtOnce = 8;

  // Adding one number to a place of its own takes as long as four operations on whole vectors.
  static void run(const WholeDelays& call, int threads) {
    const Index size = call.samples * call.steps * call.inputs;
    const Index rows = divide_up(call.rows, kRows) * kRows;
    const Index groups = divide_up(call.samples, kLanes);
    Index nonzeros = 0;
    for (Index n = 0; n < size; ++n) nonzeros += static_cast<const Real*>(call.x)[n] != 0;
    threads = threads_for(size, threads);
    if (4 * nonzeros > groups * rows * call.inputs) {
      const Scratch<V> lines(call.inputs * (rows + call.longest), threads);
      const Scratch<V> sums(call.outputs * kRows, threads);
      const Index parts = smaller(divide_up(threads, groups), rows / kRows);
      all_tasks(groups * parts, threads, [&](Index task, int thread) {
        const Index first = task / parts * kLanes, pitch = rows + call.longest;
        lay_out(call, first, pitch, lines.of(thread));
        for (Index row = task % parts * kRows; row < rows; row += parts * kRows)
          add_shifted(call, first, row, pitch, lines.of(thread), sums.of(thread));
        return true;
      });
      return;
    }
    const Scratch<Real> sums((call.steps + call.longest) * call.outputs, threads);
    const Scratch<std::int32_t> lists(call.inputs, threads);
    all_tasks(call.samples, threads, [&](Index sample, int thread) {
      add_sample(call, sample, sums.of(thread), lists.of(thread));
      return true;
    });
  }

  // Each input's course in time, after room for the longest delay, with a sample in each lane.
  static void lay_out(const WholeDelays& call, Index first, Index pitch, V* lines) {
    for (Index start = 0; start < call.inputs; start += kLanes) {
      const Index inputs = smaller(kLanes, call.inputs - start);
      V* own = lines + start * pitch;
      for (Index input = 0; input < inputs; ++input) {
        std::memset(own + input * pitch, 0, call.longest * sizeof(V));
        const Index end = call.longest + call.steps;
        std::memset(own + input * pitch + end, 0, (pitch - end) * sizeof(V));
      }
      for (Index step = 0; step < call.steps; ++step) {
        const Real* x =
            static_cast<const Real*>(call.x) + step * call.samples * call.inputs + start;
        V square[kLanes];
        SPIKING_UNROLL for (Index lane = 0; lane < kLanes; ++lane) {
          const bool there = first + lane < call.samples;
          square[lane] = there ? load_up_to(x + (first + lane) * call.inputs, inputs) : V{};
        }
        transpose(square);
        SPIKING_UNROLL for (Index input = 0; input < kLanes; ++input) {
          if (input < inputs) own[input * pitch + call.longest + step] = square[input];
        }
      }
    }
  }

  static void add_shifted(const WholeDelays& call, Index first, Index row, Index pitch,
                          const V* lines, V* sums) {
    const Index outputs = call.outputs;
    std::memset(sums, 0, outputs * kRows * sizeof(V));
    for (Index start = 0; start < call.inputs; start += kInputsAtOnce)
      for (Index output = 0; output < outputs; ++output) {
        V own[kRows];
        SPIKING_UNROLL for (Index n = 0; n < kRows; ++n) own[n] = sums[output * kRows + n];
        for (Index input = start; input < smaller(start + kInputsAtOnce, call.inputs); ++input) {
          const Index pair = input * outputs + output;
          const Real weight = static_cast<const Real*>(call.weights)[pair];
          const V* line = lines + input * pitch + call.longest + row - call.delays[pair];
          SPIKING_UNROLL for (Index n = 0; n < kRows; ++n) {
            own[n] = multiply_add(line[n], weight, own[n]);
          }
        }
        SPIKING_UNROLL for (Index n = 0; n < kRows; ++n) sums[output * kRows + n] = own[n];
      }
    for (Index n = 0; n < smaller(kRows, call.rows - row); ++n)
      for (Index start = 0; start < outputs; start += kLanes) {
        Real* y = static_cast<Real*>(call.y) + (row + n) * call.samples * outputs + start;
        V square[kLanes];
        SPIKING_UNROLL for (Index output = 0; output < kLanes; ++output) {
          square[output] = start + output < outputs ? sums[(start + output) * kRows + n] : V{};
        }
        transpose(square);
        SPIKING_UNROLL for (Index lane = 0; lane < kLanes; ++lane) {
          if (first + lane < call.samples)
            store_up_to(y + (first + lane) * outputs, square[lane], outputs - start);
        }
      }
  }

  static void add_sample(const WholeDelays& call, Index sample, Real* sums, std::int32_t* list) {
    const Index inputs = call.inputs, outputs = call.outputs;
    std::memset(sums, 0, (call.steps + call.longest) * outputs * sizeof(Real));
    for (Index step = 0; step < call.rows; ++step) {
      const Index row = step * call.samples + sample;
      Real* __restrict now = sums + step * outputs;
      if (step < call.steps) {
        const Real* x = static_cast<const Real*>(call.x) + row * inputs;
        for (Index n = 0, count = list_nonzeros(x, inputs, list); n < count; ++n) {
          const Real *weights = static_cast<const Real*>(call.weights) + list[n] * outputs,
                     value = x[list[n]];
          const std::int32_t* delays = call.delays + list[n] * outputs;
#pragma GCC unroll 8
          for (Index output = 0; output < outputs; ++output)
            now[delays[output] * outputs + output] += value * weights[output];
        }
      }
      std::memcpy(static_cast<Real*>(call.y) + row * outputs, now, outputs * sizeof(Real));
    }
  }
};

// A task is one vector of outputs. Its taps are made where they are used, and never stored whole.
template <class Real>
struct SpreadDelayer {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real), kLagsAtOnce = 9;

  struct Event {
    Index row;  // Among one sample's after another's, each with room for the longest delay.
    Real value;
  };

  static void run(const SpreadDelays& call, int threads) {
    const Index taps = call.longest + 1, rows = call.samples * (call.steps + call.longest);
    const Scratch<Index> starts(call.inputs * call.samples + 2);
    const Scratch<Event> events(call.nonzeros);
    sort_events(call, starts.data, events.data);
    threads = threads_for(call.nonzeros * taps * call.outputs / kLanes, threads);
    const Scratch<V> sums(rows + kLagsAtOnce, threads), shares(call.inputs * taps, threads);
    all_tasks(divide_up(call.outputs, kLanes), threads, [&](Index task, int thread) {
      const auto pass = call.is_backward ? backward : forward;
      pass(call, task * kLanes, starts.data, events.data, sums.of(thread), shares.of(thread));
      return true;
    });
  }

  // By input, and then by sample.
  static void sort_events(const SpreadDelays& call, Index* starts, Event* events) {
    const Index lists = call.inputs * call.samples;
    const Scratch<std::int32_t> list(call.inputs);
    const auto each_event = [&](auto visit) {
      const Real* x = static_cast<const Real*>(call.x);
      for (Index step = 0; step < call.steps; ++step)
        for (Index sample = 0; sample < call.samples; ++sample, x += call.inputs)
          for (Index n = 0, count = list_nonzeros(x, call.inputs, list.data); n < count; ++n)
            visit(list.data[n] * call.samples + sample,
                  Event{sample * (call.steps + call.longest) + step, x[list.data[n]]});
    };
    std::memset(starts, 0, (lists + 2) * sizeof(Index));
    each_event([&](Index own, Event) { ++starts[own + 2]; });
    for (Index own = 2; own < lists + 2; ++own) starts[own] += starts[own - 1];
    each_event([&](Index own, Event event) { events[starts[own + 1]++] = event; });
  }

  static V at(const void* matrix, const SpreadDelays& call, Index row, Index first) {
    return load_up_to(static_cast<const Real*>(matrix) + row * call.outputs + first,
                      call.outputs - first);
  }

  static void put(void* matrix, const SpreadDelays& call, Index row, Index first, V values) {
    store_up_to(static_cast<Real*>(matrix) + row * call.outputs + first, values,
                call.outputs - first);
  }

  // Writes a Gaussian around each of one input's delays, and returns the inverse of its sum.
  static V gaussian(const SpreadDelays& call, Index input, Index first, V* shares) {
    const V centre = at(call.delays, call, input, first), off = maths::round(centre) - centre;
    const Real sharpness = Real(-0.5 / (call.width * call.width));
    V total{};
    for (Index lag = 0; lag <= call.longest; ++lag) {
      const V distance = Real(lag) - centre;
      total += shares[lag] = maths::exp((distance * distance - off * off) * sharpness);
    }
    return 1 / total;
  }

  static void forward(const SpreadDelays& call, Index first, const Index* starts,
                      const Event* events, V* sums, V* all_taps) {
    const Index count = call.longest + 1, length = call.steps + call.longest;
    for (Index input = 0; input < call.inputs; ++input) {
      V* taps = all_taps + input * count;
      const V gain = gaussian(call, input, first, taps) * at(call.weights, call, input, first);
      for (Index lag = 0; lag < count; ++lag) taps[lag] *= gain;
    }
    for (Index sample = 0; sample < call.samples; ++sample) {
      for (Index step = 0; step < length; ++step) sums[step] = V{};
      for (Index input = 0; input < call.inputs; ++input) {
        const Index* own = starts + input * call.samples + sample;
        const V* __restrict taps = all_taps + input * count;
        for (const Event* event = events + own[0]; event < events + own[1]; ++event) {
          V* __restrict now = sums + (event->row - sample * length);
          const Real value = event->value;
#pragma GCC unroll 4
          for (Index lag = 0; lag < count; ++lag) now[lag] += taps[lag] * value;
        }
      }
      for (Index step = 0; step < length; ++step)
        put(call.y, call, step * call.samples + sample, first, sums[step]);
    }
  }

  static void backward(const SpreadDelays& call, Index first, const Index* starts,
                       const Event* events, V* grad_y, V* shares) {
    const Index count = call.longest + 1, length = call.steps + call.longest;
    for (Index step = 0; step < length; ++step)
      for (Index sample = 0; sample < call.samples; ++sample)
        grad_y[sample * length + step] = at(call.y, call, step * call.samples + sample, first);
    for (Index spare = 0; spare < kLagsAtOnce; ++spare) grad_y[call.samples * length + spare] = V{};
    for (Index input = 0; input < call.inputs; ++input) {
      const V scale = gaussian(call, input, first, shares);
      const V centre = at(call.delays, call, input, first);
      const V weight = at(call.weights, call, input, first);
      const Event *begin = events + starts[input * call.samples],
                  *end = events + starts[(input + 1) * call.samples];
      V by_weight{}, by_distance{}, mean_distance{};
      for (Index start = 0; start < count; start += kLagsAtOnce) {
        V by_tap[kLagsAtOnce] = {};
        for (const Event* event = begin; event < end; ++event) {
          const V* later = grad_y + event->row + start;
          SPIKING_UNROLL for (Index n = 0; n < kLagsAtOnce; ++n) {
            by_tap[n] = multiply_add(later[n], event->value, by_tap[n]);
          }
        }
        for (Index lag = start; lag < smaller(count, start + kLagsAtOnce); ++lag) {
          const V share = shares[lag] * scale, distance = Real(lag) - centre;
          by_weight += by_tap[lag - start] * share;
          by_distance += by_tap[lag - start] * share * distance;
          mean_distance += share * distance;
          if (call.taps) put(call.taps, call, lag * call.inputs + input, first, share * weight);
        }
      }
      const V by_delay = (by_distance - by_weight * mean_distance) * weight;
      put(call.grad_weights, call, input, first, by_weight);
      put(call.grad_delays, call, input, first, by_delay / Real(call.width * call.width));
    }
  }
};

}  // namespace
}  // namespace spiking
