// For each output pixel of a convolution, the weights that a spike selects.
#pragma once

#include "spike_bits.h"

namespace spiking {
namespace {

// The input channels are cut into blocks with at most this many weights per output, so that a
// block's weights for 128 outputs stay in a 1 MiB cache. It sets the order of the sums, so it must
// not depend on the instruction set.
constexpr Index kBlockWeights = 1152;

using Entry = std::uint16_t;  // Its sums may wrap round.
// Lists are short, so copying more than they hold is cheaper than a loop whose end is a surprise.
constexpr Index kCopied = 32;

// Lists the spikes of each block and input pixel. A spike's entry is channel * taps + column, so
// the entries under a whole row of the kernel lie together and share one offset to their weights.
class SpikeLists {
 public:
  const Connections shape;
  const Index taps, blocks, block_channels, output_pixels;

  SpikeLists(const Connections& connections, int threads)
      : shape(connections),
        taps(shape.rows.taps * shape.columns.taps),
        blocks(divide_up(shape.in_channels, larger(1, kBlockWeights / taps))),
        block_channels(divide_up(shape.in_channels, blocks)),
        output_pixels(shape.images * shape.rows.outputs * shape.columns.outputs),
        pixels_(shape.images * shape.rows.inputs * shape.columns.inputs),
        starts_(blocks * pixels_ + 1),
        entries_(count_spikes(threads) + kCopied) {
    for_each_list(threads, [&](Index list, Index first, Index count, Index column) {
      Entry* entry = entries_.data + starts_.data[list];
      const Entry* line_end = entries_.data + starts_.data[list - column + shape.columns.inputs];
      for_each_word(shape.bits, first, count, [&](Index offset, std::uint64_t word) {
        const auto take = [&]() SPIKING_LAMBDA {
          const Entry found = (offset + __builtin_ctzll(word | 1ull << 63)) * taps + column;
          return word &= word - 1, found;
        };
        if (entry + 4 <= line_end) {  // The line's later lists overwrite what is too much.
          const Index spikes = __builtin_popcountll(word);
          SPIKING_UNROLL for (int i = 0; i < 4; ++i) entry[i] = take();
          entry += smaller(spikes, 4);
        }
        while (word) *entry++ = take();
      });
    });
  }

  // Of the weights of one output, those that belong to a block.
  Index first_weight(Index block) const { return block * block_channels * taps; }
  Index weights(Index block) const { return channels(block) * taps; }

  struct Pixel {
    Index image, row, column;
  };

  Pixel output_pixel(Index index) const {
    const Index line = index / shape.columns.outputs;
    return {line / shape.rows.outputs, line % shape.rows.outputs, index % shape.columns.outputs};
  }

  SPIKING_INLINE void advance(Pixel& pixel) const {
    if (++pixel.column < shape.columns.outputs) return;
    pixel.column = 0;
    if (++pixel.row < shape.rows.outputs) return;
    pixel.row = 0;
    ++pixel.image;
  }

  // Writes the weight's place in its block for each spike that reaches an output pixel, and returns
  // their end. It may spoil kCopied entries beyond.
  SPIKING_INLINE Entry* list(Index block, Pixel pixel, Entry* to) const {
    typedef Entry Entries __attribute__((vector_size(kVectorBytes), aligned(2), may_alias));
    constexpr Index kLanes = kVectorBytes / sizeof(Entry);
    const Axis &rows = shape.rows, &columns = shape.columns;
    const Index run = columns.dilation == 1 ? columns.taps : 1;
    for (Index row_tap = 0; row_tap < rows.taps; ++row_tap) {
      const Index row = pixel.row * rows.stride - rows.padding + row_tap * rows.dilation;
      if (row < 0 || row >= rows.inputs) continue;
      const Index* line =
          starts_.data + block * pixels_ + (pixel.image * rows.inputs + row) * columns.inputs;
      for (Index tap = 0; tap < columns.taps; tap += run) {
        const Index left = pixel.column * columns.stride - columns.padding + tap * columns.dilation;
        if (left + run <= 0 || left >= columns.inputs) continue;
        const Entry offset = row_tap * columns.taps + tap - left;
        const Entry* from = entries_.data + line[larger(left, 0)];
        const Index count = line[smaller(left + run, columns.inputs)] - line[larger(left, 0)];
        Index done = 0;
        do {
          SPIKING_UNROLL for (Index at = 0; at < kCopied; at += kLanes) {
            *reinterpret_cast<Entries*>(to + done + at) =
                *reinterpret_cast<const Entries*>(from + done + at) + offset;
          }
        } while ((done += kCopied) < count);
        to += count;
      }
    }
    return to;
  }

 private:
  Index channels(Index block) const {
    return smaller(block_channels, shape.in_channels - block * block_channels);
  }

  // Calls body(list, its first bit, its bits, its pixel's column).
  template <class Body>
  void for_each_list(int threads, Body body) const {
    const Index width = shape.columns.inputs, lines = pixels_ / width;
    all_tasks(lines, threads, [&](Index line, int) {
      for (Index block = 0; block < blocks; ++block) {
        for (Index column = 0; column < width; ++column) {
          const Index pixel = line * width + column;
          body(block * pixels_ + pixel, pixel * shape.in_channels + block * block_channels,
               channels(block), column);
        }
      }
      return true;
    });
  }

  Index count_spikes(int threads) {
    Index* starts = starts_.data;
    for_each_list(threads, [&](Index list, Index first, Index count, Index) {
      Index spikes = 0;
      for_each_word(shape.bits, first, count,
                    [&](Index, std::uint64_t word) { spikes += __builtin_popcountll(word); });
      starts[list + 1] = spikes;
    });
    starts[0] = 0;
    for (Index list = 0; list < blocks * pixels_; ++list) starts[list + 1] += starts[list];
    return starts[blocks * pixels_];
  }

  const Index pixels_;
  const Scratch<Index> starts_;
  const Scratch<Entry> entries_;
};

// The weights that a few output pixels add up, in one list, so that their rows can be fetched
// ahead.
class Sums {
 public:
  static constexpr Index kMostPixels = 16;

  // Of `count` pixels, starting at `pixel`. It is moved on by next(pixel).
  template <class Next>
  SPIKING_INLINE void list(const SpikeLists& lists, Index block, SpikeLists::Pixel& pixel,
                           Index count, Next next) {
    Entry* end = starts_[0] = entries_;
    for (Index i = 0; i < count; ++i, next(pixel))
      starts_[i + 1] = end = lists.list(block, pixel, end);
    std::memset(end, 0, kAhead * sizeof(Entry));
  }

  template <class Row>
  SPIKING_INLINE void add(Index pixel, const Row* panel, Row& sum) const {
    for (const Entry *entry = starts_[pixel], *end = starts_[pixel + 1]; entry != end; ++entry) {
      SPIKING_UNROLL for (Index at = 0; at < Index{sizeof(Row)}; at += kCacheLine) {
        prefetch(reinterpret_cast<const char*>(panel + entry[kAhead]) + at);
      }
      sum += panel[*entry];
    }
  }

 private:
  static constexpr Index kAhead = 8;
  Entry* starts_[kMostPixels + 1];
  Entry entries_[kMostPixels * kBlockWeights + kCopied];
};

}  // namespace
}  // namespace spiking
