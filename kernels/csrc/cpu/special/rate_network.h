// A whole network of integrate-and-fire layers, one sample and one step at a time.
//
// Nothing is stored for each step, so the network stays in cache. Most spikes come from neurons
// that fire nearly always. Once those are known, their weights become a steady current, and only
// the steps that they miss are events. A membrane's sum has the same order on any processor.
#pragma once

#include "../connections/spike_bits.h"

namespace spiking {
namespace {

struct RateNetworkRunner {
  static constexpr Index kLanes = kVectorBytes / sizeof(float), kWord = 16;
  // The sums that are kept in registers at a time. It decides their order, so it is not the
  // instruction set's own.
  static constexpr Index kBlock = 80, kMostVectors = smaller(10, kBlock / kLanes);
  static constexpr Index kWatchedSteps = 6;
  static constexpr std::uint32_t kMissed = 1u << 31;  // A float's sign.

  // For every neuron: its membrane, its steady current, and whether it usually fires.
  float *membranes, *currents;
  std::uint16_t* habits;
  // The last layer that fired: as numbers, as bits, and as events of row * channels + channel.
  float* fired;
  std::uint16_t* bits;
  std::uint32_t *events, *starts;

  static Index neurons(const RateLayer& layer) { return layer.rows * layer.columns * layer.depth; }
  static Floats get(const float* from) { return load(from, AllLanes{}); }
  static void put(float* to, Floats values) { store(to, values, AllLanes{}); }

  void fire(float* v, const float* current, float* counts, Index size) const {
    const RateNetworkRunner own = *this;  // So that no store makes the compiler load these again.
    for (Index first = 0; first < size; first += kWord) {
      std::uint64_t word = 0;
      SPIKING_UNROLL for (Index lane = 0; lane < kWord; lane += kLanes) {
        const Index at = first + lane;
        const Floats h = get(v + at) + get(current + at);
        const Floats spike = h >= 1.0f ? Floats{} + 1.0f : Floats{};
        put(v + at, h - spike);
        put(counts + at, get(counts + at) + spike);
        put(own.fired + at, spike);
        word |= lanes_equal(spike, 1.0f) << lane;
      }
      own.bits[first / kWord] = word;
    }
  }

  // Where `now` and `usual` differ. Column by column, so that a window's column is one stretch.
  void list_events(const RateLayer from, const std::uint16_t* now,
                   const std::uint16_t* usual) const {
    std::uint32_t count = 0;
    const Index words = from.depth / kWord;
    for (Index column = 0; column < from.columns; ++column) {
      for (Index row = 0; row < from.rows; ++row) {
        starts[column * from.rows + row] = count;
        const Index pixel = (row * from.columns + column) * words;
        for (Index at = 0; at < words; ++at) {
          const std::uint32_t habit = usual[pixel + at], first = row * from.channels + at * kWord;
          for (std::uint32_t word = now[pixel + at] ^ habit; word; word &= word - 1) {
            const int lane = __builtin_ctz(word);
            events[count++] = (first + lane) | (habit >> lane) * kMissed;
          }
        }
      }
    }
    starts[from.columns * from.rows] = count;
  }

  // Adds one column's events to at most `vectors` of each row of `v`, and returns to how many.
  template <Index kVectors>
  Index add_column(const RateLayer& from, const RateLayer& to, Index column, Index vectors,
                   const float* weights, float* v) const {
    if constexpr (kVectors > 1) {
      if (vectors < kVectors)
        return add_column<kVectors - 1>(from, to, column, vectors, weights, v);
    }
    const std::uint32_t* own = starts + column * from.rows;
    for (Index row = 0; row < to.rows; ++row, v += to.columns * to.depth) {
      const Index top = row * to.row_stride - to.row_padding, origin = top * from.channels;
      const std::uint32_t* event = events + own[smaller(from.rows, larger(0, top))];
      const std::uint32_t* end = events + own[smaller(from.rows, larger(0, top + to.row_taps))];
      if (event == end) continue;
      Floats sums[kVectors] = {};
      for (; event < end; ++event) {
        const float* taps = weights + ((*event & ~kMissed) - origin) * kBlock;
        const Bits32 sign = (Bits32{} + *event) & kMissed;
        SPIKING_UNROLL for (Index k = 0; k < kVectors; ++k) {
          sums[k] += (Floats)((Bits32)get(taps + k * kLanes) ^ sign);
        }
      }
      SPIKING_UNROLL for (Index k = 0; k < kVectors; ++k) {
        put(v + k * kLanes, get(v + k * kLanes) + sums[k]);
      }
    }
    return kVectors;
  }

  void add_events(const RateLayer from, const RateLayer to, float* v) const {
    // A block's weights serve every column while they are in the nearest cache.
    for (Index block = 0; block < to.column_taps * to.depth; block += kBlock) {
      const float* weights = to.weights + block * to.row_taps * from.channels;
      for (Index column = 0; column < from.columns; ++column) {
        const Reach reach = to.column_reach[column];
        const Index first = reach.first_tap * to.depth;
        const Index end = smaller(block + kBlock, first + reach.count * to.depth);
        for (Index at = larger(block, first); at < end;) {
          at += kLanes * add_column<kMostVectors>(from, to, column, (end - at) / kLanes,
                                                  weights + (at - block),
                                                  v + reach.first * to.depth + (at - first));
        }
      }
    }
  }

  void pool(const RateLayer from, const RateLayer to, float* v) const {
    const float area = to.row_taps * to.column_taps;
    for (Index row = 0; row < to.rows; ++row) {
      for (Index column = 0; column < to.columns; ++column) {
        const float* corner =
            fired + (row * to.row_taps * from.columns + column * to.column_taps) * to.depth;
        for (Index at = 0; at < to.depth; at += kLanes, v += kLanes) {
          Floats sum = {};
          for (Index down = 0; down < to.row_taps; ++down) {
            for (Index across = 0; across < to.column_taps; ++across) {
              sum += get(corner + (down * from.columns + across) * to.depth + at);
            }
          }
          put(v, get(v) + sum / area);
        }
      }
    }
  }

  void learn_habits(const RateLayer& from, const RateLayer& to, const float* counts,
                    std::uint16_t* habit, float* next_currents) const {
    std::uint16_t* const found = bits + neurons(from) / kWord;  // After this step's spikes.
    std::memset(found, 0, neurons(from) / 8);
    for (Index at = 0; at < neurons(from); ++at) {
      found[at / kWord] |= (2 * counts[at] > kWatchedSteps) << at % kWord;
    }
    list_events(from, found, habit);
    add_events(from, to, next_currents);
    std::memcpy(habit, found, neurons(from) / 8);
  }

  void run_sample(const RateNetwork& call, Index sample, Index total) const {
    const RateLayer *input = call.layers, *output = input + call.layer_count - 1;
    const Index inputs = neurons(*input), outputs = neurons(*output);
    float* const counts = call.counts + sample * total;
    for (Index at = 0; at < total; ++at)
      membranes[at] = at < total - outputs ? call.first_charge : 0;
    std::memset(habits, 0, total / 8);
    std::memcpy(currents, call.x + sample * inputs, inputs * sizeof(float));
    std::memcpy(currents + inputs, call.biases, (total - inputs) * sizeof(float));
    for (Index step = 1; step <= call.steps; ++step) {
      Index at = 0;
      for (const RateLayer* layer = input; layer < output; at += neurons(*layer++)) {
        const Index next = at + neurons(*layer);
        fire(membranes + at, currents + at, counts + at, neurons(*layer));
        if (!layer[1].weights) {
          pool(*layer, layer[1], membranes + next);
          continue;
        }
        std::uint16_t* const habit = habits + at / kWord;
        if (step == kWatchedSteps)
          learn_habits(*layer, layer[1], counts + at, habit, currents + next);
        list_events(*layer, bits, habit);
        add_events(*layer, layer[1], membranes + next);
      }
      for (Index each = at; each < total; ++each) membranes[each] += currents[each];
      const Index kept = step - 1 - (call.steps - call.kept_steps);
      if (kept < 0) continue;
      std::memcpy(call.charges + (kept * call.samples + sample) * outputs, membranes + at,
                  outputs * sizeof(float));
    }
  }

  static void run(const RateNetwork& call, Dtype, int threads) {
    Index total = 0;
    for (Index layer = 0; layer < call.layer_count; ++layer) total += neurons(call.layers[layer]);
    threads = static_cast<int>(larger(1, smaller(threads, call.samples)));
    const Scratch<float> membranes(total, threads), currents(total, threads), fired(total, threads);
    const Scratch<std::uint16_t> habits(total, threads), bits(total, threads);
    const Scratch<std::uint32_t> events(total, threads), starts(total, threads);
    all_tasks(call.samples, threads, [&](Index sample, int own) {
      const RateNetworkRunner runner{membranes.of(own), currents.of(own), habits.of(own),
                                     fired.of(own),     bits.of(own),     events.of(own),
                                     starts.of(own)};
      runner.run_sample(call, sample, total);
      return true;
    });
  }
};

}  // namespace
}  // namespace spiking
