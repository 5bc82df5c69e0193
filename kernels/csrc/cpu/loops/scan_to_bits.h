// A scan whose spikes leave the first cache only as bits.
#pragma once

#include "../connections/spike_bits.h"
#include "scan.h"

namespace spiking {
namespace {

// The options that LIF's forward pass reads. The others shape its gradient.
constexpr Index kForwardOptions = 15;

template <class Step, class Real>
struct PackedScan {
  using Plain = Scan<Step, Real>;
  static constexpr Index kLanes = Tile<Real>::kLanes, kWord = 64;

  struct Bits {
    alignas(kCacheLine) Real spikes[Plain::kVectors * kLanes] = {};

    SPIKING_INLINE auto rows(const ScanForward<Step>& call, const Tile<Real>& tile, Index t) {
      typename Plain::template Rows<1> rows(tile, call.output, t);
      rows.of[0] = spikes;
      return rows;
    }

    SPIKING_INLINE void finish(const ScanForward<Step>& call, const Tile<Real>& tile, Index t) {
      const Sequence& to = call.output[0];
      const Index first = tile.group * to.group_stride + t * to.step_stride + tile.column;
      for (Index done = 0; done < tile.width; done += kWord) {
        std::uint64_t word = 0;
        SPIKING_UNROLL for (Index at = 0; at < kWord; at += kLanes) {
          word |= lanes_equal(load(spikes + done + at, AllLanes{}), Real(1)) << at;
        }
        deposit(to.data, first + done, smaller(kWord, tile.width - done), word);
      }
    }
  };

  static void run(const ScanToBits<Step>& call, int threads) {
    const Extent& extent = call.scan.inputs.extent;
    const bool usual = !((call.scan.inputs.options ^ Plain::kUsual) & kForwardOptions);
    const auto scan = usual ? Plain::template forward<Plain::kUsual, Bits>
                            : Plain::template forward<kAnyOptions, Bits>;
    for_each_tile<Real>(call.scan, extent, threads, scan, Plain::kVectors);
    *static_cast<Index*>(call.ones) =
        count_ones(call.scan.output[0].data, extent.groups * extent.steps * extent.width);
  }
};

}  // namespace
}  // namespace spiking
