// Cuts the neurons into tiles whose state stays in cache while time runs, and shares them out.
// No neuron's arithmetic depends on its tile, so no result depends on the thread count.
#pragma once

#include "storage.h"
#include "work.h"

namespace spiking {
namespace {

// A page a row. Both 2 KiB and 8 KiB were slower on the large benchmarks.
constexpr int kTileVectors = 4096 / kVectorBytes;

template <class Real>
struct Tile {
  using Vector = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real);

  Index group, column, width;
  Index neuron;  // Where the tile starts in a per-neuron array.

  template <class Stored>
  SPIKING_INLINE Stored* row(const Sequence& sequence, Index step) const {
    if (!sequence.data) return nullptr;
    return static_cast<Stored*>(sequence.data) + group * sequence.group_stride +
           step * sequence.step_stride + column;
  }

  // Calls body(vector's index, its first column, its lanes) along the tile.
  template <class Body>
  SPIKING_INLINE void each(Body body) const {
    const Index whole = width / kLanes, left = width % kLanes;
    for (Index i = 0; i < whole; ++i) body(i, i * kLanes, AllLanes{});
    if (left) body(whole, whole * kLanes, FirstLanes{left});
  }

  void read(const Coefficient& from, Vector* to) const {
    const Real* data = static_cast<const Real*>(from.data);
    if (data && from.stride) {
      each([&](Index i, Index at, auto lanes) { to[i] = load(data + neuron + at, lanes); });
    } else {
      const Vector all = (data ? *data : static_cast<Real>(from.value)) - Vector{};
      each([&](Index i, Index, auto) { to[i] = all; });
    }
  }

  // From an array with one value per channel, where the channel is the innermost axis.
  void read_channels(const void* from, Index channels, Vector* to) const {
    to[(width - 1) / kLanes] = Vector{};
    for (Index at = 0, channel = neuron % channels; at < width; channel = 0) {
      const Index count = smaller(channels - channel, width - at);
      std::memcpy(reinterpret_cast<Real*>(to) + at, static_cast<const Real*>(from) + channel,
                  count * sizeof(Real));
      at += count;
    }
  }

  // Stores value(vector's index) in a per-neuron array, unless that is null.
  template <class Value>
  void write(void* to, Value value) const {
    if (!to) return;
    Real* data = static_cast<Real*>(to) + neuron;
    each([&](Index i, Index at, auto lanes) { store(data + at, value(i), lanes); });
  }
};

template <class Real, class Call>
void for_each_tile(const Call& call, int threads, void (*scan)(const Call&, Tile<Real>)) {
  const Extent extent = call.inputs.extent;
  const Index work = extent.groups * extent.steps * extent.width;
  if (work == 0) return;
  threads = threads_for(work, threads);

  // Equal shares, in whole cache lines so that two threads never write to the same one.
  const Index shares = divide_up(threads, extent.groups);
  const Index widest = kTileVectors * Tile<Real>::kLanes;
  const Index wanted = divide_up(extent.width, widest * shares) * shares;
  const Index line = kCacheLine / sizeof(Real);
  const Index width = divide_up(extent.width, wanted * line) * line;
  const Index per_group = divide_up(extent.width, width);

#pragma omp parallel num_threads(threads) if (threads > 1)
  {
    const FlushDenormals flush;
#pragma omp for schedule(static) nowait
    for (Index index = 0; index < extent.groups * per_group; ++index) {
      const Index group = index / per_group, column = index % per_group * width;
      scan(call,
           {group, column, smaller(width, extent.width - column), group * extent.width + column});
    }
  }
}

}  // namespace
}  // namespace spiking
