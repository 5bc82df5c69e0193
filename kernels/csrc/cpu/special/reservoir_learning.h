// STDP without a pass over incoming connections, whose weights lie scattered in memory.
//
// A link gains at most once between two spikes of its source, and nothing reads its weight
// meanwhile. So the gain waits for the source's next spike, or for the sample's end, and is then
// worked out from the target's spike history.
#pragma once

#include "../../reservoir.h"
#include "../base/work.h"

namespace spiking {
namespace {

struct LazyStdp {
  static constexpr int kLanes = kVectorBytes / sizeof(int), kHistory = 31, kArchived = 32;

  const ReservoirRun& call;
  const int* last;
  unsigned* history;  // Bit k is set if the neuron fired k steps ago.
  unsigned* archive;  // [steps / 32, pitch]: bit k is set if it fired in that row's step k.

  void clear() const {
    std::memset(history, 0, call.pitch * sizeof(int));
    std::memset(archive, 0, divide_up(call.steps, kArchived) * call.pitch * sizeof(int));
  }

  SPIKING_INLINE void note(int step, const int* fired, int count) const {
    for (Index at = 0, end = call.pitch; at < end; ++at) history[at] <<= 1;
    unsigned* const row = archive + step / kArchived * call.pitch;
    for (int k = 0; k < count; ++k) history[fired[k]] |= 1, row[fired[k]] |= 1u << step % kArchived;
  }

  // Updates the links of a neuron that fired at `before`. It fires again now, or the sample ends.
  template <bool kFires>
  SPIKING_INLINE void settle(int neuron, int before, int step) const {
    before >= 0 && step - before < kHistory ? from_history<kFires>(neuron, step - before)
                                            : from_archive<kFires>(neuron, before, step);
  }

  // The place of the highest bit, or -127 for none.
  static SPIKING_INLINE Int32s top_bit(Int32s bits) {
    const Int32s never_rounded_up = bits & ~(bits >> 1);
    return ((Int32s) __builtin_convertvector(never_rounded_up, Floats) >> 23) - 127;
  }

  static SPIKING_INLINE Int32s changes(float rate, Int32s lags) {
    const Floats sizes = rate / __builtin_convertvector(lags, Floats) + 0.5f;
    return __builtin_convertvector(lags > 0 ? sizes : Floats{}, Int32s);
  }

  template <bool kFires>
  SPIKING_INLINE void from_history(int neuron, int gap) const {
    const int since = (2u << gap) - 1, between = since >> 1 & ~int{kFires};
    const int end = call.outgoing.starts[neuron + 1];
    const int* const partners = call.outgoing.partners;
    int* const weights = call.weights;
    const float rate = call.rate;
    const Int32s largest = Int32s{} + kLargestWeight;
    for (int first = call.outgoing.starts[neuron]; first < end; first += kLanes) {
      Int32s spikes, places, old;
      // Lane by lane, which is quicker than the gather instruction.
      SPIKING_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
        spikes[lane] = history[partners[first + lane]], places[lane] = lane;
      }
      std::memcpy(&old, weights + first, kVectorBytes);
      const Int32s followed = spikes & between, led = spikes & since;
      Int32s weight = old + (changes(rate, gap - top_bit(followed)) & (followed != 0));
      weight = weight < largest ? weight : largest;
      if constexpr (kFires) weight -= changes(rate, top_bit(led & -led));
      weight = weight > -largest ? weight : -largest;
      weight = places < end - first ? weight : old;
      std::memcpy(weights + first, &weight, kVectorBytes);
    }
  }

  // There must be one.
  SPIKING_INLINE int first_spike_from(int neuron, int step) const {
    Index row = step / kArchived;
    unsigned word = archive[row * call.pitch + neuron] & ~0u << step % kArchived;
    while (!word) word = archive[++row * call.pitch + neuron];
    return row * kArchived + __builtin_ctz(word);
  }

  template <bool kFires>
  void from_archive(int neuron, int before, int step) const {
    const float rate = call.rate;
    for (int at = call.outgoing.starts[neuron], end = call.outgoing.starts[neuron + 1]; at < end;
         ++at) {
      const int target = call.outgoing.partners[at];
      int weight = call.weights[at];
      if (before >= 0 && last[target] > before) {
        const int next = first_spike_from(target, before + 1);
        if (next < step || !kFires) weight = strengthened(weight, stdp_change(rate, next - before));
      }
      if constexpr (kFires) weight = weakened(weight, paired(rate, step, before, last[target]));
      call.weights[at] = weight;
    }
  }
};

}  // namespace
}  // namespace spiking
