// Cuts the neurons into tiles whose state stays in cache while time runs, and shares them out.
// No neuron's arithmetic depends on its tile, so no result depends on the thread count.
#pragma once

#include "../base/storage.h"
#include "../base/work.h"

namespace spiking {
namespace {

// At most a page a row. Both 2 KiB and 8 KiB were slower for LIF on the large benchmarks.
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

  // Fills every `pitch`-th vector of `to`.
  __attribute__((noinline)) void read(const Coefficient& from, Vector* to, Index pitch = 1) const {
    const Real* data = static_cast<const Real*>(from.data);
    if (!data || from.period == 1) {
      const Vector all = (data ? *data : static_cast<Real>(from.value)) - Vector{};
      each([&](Index i, Index, auto) { to[i * pitch] = all; });
    } else if (from.period == 0) {
      each([&](Index i, Index at, auto) { to[i * pitch] = kept(from, neuron + at); });
    } else {
      Index place = neuron % from.period;
      for (Index i = 0; i * kLanes < width; ++i) {
        if (place + kLanes <= from.period) {
          to[i * pitch] = load(data + place, AllLanes{});
          place = place + kLanes == from.period ? 0 : place + kLanes;
          continue;
        }
        for (Index lane = 0; lane < kLanes; ++lane) {
          to[i * pitch][lane] = data[place];
          if (++place == from.period) place = 0;
        }
      }
    }
  }

  static SPIKING_INLINE Bits32 mix(Bits32 bits) {
    bits = (bits ^ bits >> 16) * 0x21f0aaadu;
    bits = (bits ^ bits >> 15) * 0x735a2d97u;
    return bits ^ bits >> 15;
  }

  // The mask of kernels/norm/dropout.py.
  static SPIKING_INLINE Vector kept(const Coefficient& mask, Index first_neuron) {
    const Index* keys = static_cast<const Index*>(mask.data);
    Bits32 neurons;
    for (int lane = 0; lane < kVectorBytes / 4; ++lane) neurons[lane] = lane;
    neurons += std::uint32_t(first_neuron);
    const Bits32 draws = mix(mix(neurons ^ std::uint32_t(keys[0])) ^ std::uint32_t(keys[1])) >> 8;
    const Int32s ones = ((Int32s)draws >= std::int32_t(mask.value)) & 1;
    if constexpr (std::is_same_v<Vector, Floats>) {
      return __builtin_convertvector(ones, Floats);
    } else {
      Vector values;
      for (Index lane = 0; lane < kLanes; ++lane) values[lane] = ones[lane];
      return values;
    }
  }

  // Stores every `pitch`-th vector of `from` in a per-neuron array, unless that is null.
  __attribute__((noinline)) void write(void* to, const Vector* from, Index pitch = 1) const {
    if (!to) return;
    Real* data = static_cast<Real*>(to) + neuron;
    each([&](Index i, Index at, auto lanes) { store(data + at, from[i * pitch], lanes); });
  }
};

template <class Task>
void for_each_task(Index count, int threads, const Task& task) {
  const auto run = [](const void* context, Index index) {
    (*static_cast<const Task*>(context))(index);
  };
  share_tasks(count, threads, run, &task);
}

template <class Real, class Call>
void for_each_tile(const Call& call, const Extent& extent, int threads,
                   void (*scan)(const Call&, Tile<Real>), Index vectors = kTileVectors) {
  const Index work = extent.groups * extent.steps * extent.width;
  if (work == 0) return;
  threads = threads_for(work, threads);

  // Equal shares, in whole cache lines so that two threads never write to the same one.
  const Index shares = divide_up(threads, extent.groups);
  const Index widest = vectors * Tile<Real>::kLanes;
  const Index wanted = divide_up(extent.width, widest * shares) * shares;
  const Index line = kCacheLine / sizeof(Real);
  const Index width = divide_up(extent.width, wanted * line) * line;
  const Index per_group = divide_up(extent.width, width);

  for_each_task(extent.groups * per_group, threads, [&](Index index) {
    const Index group = index / per_group, column = index % per_group * width;
    scan(call,
         {group, column, smaller(width, extent.width - column), group * extent.width + column});
  });
}

}  // namespace
}  // namespace spiking
