// A panel is a few columns of a matrix, copied so that it is contiguous and stays in cache. One of
// its rows fills as many registers as the sums that are kept in them.
#pragma once

#include "storage.h"
#include "work.h"

namespace spiking {
namespace {

constexpr int kWidestPanel = 8;  // Vectors.

template <class Real, int Vectors>
struct PanelRow {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real), kColumns = Vectors * kLanes;

  V vectors[Vectors];

  // Columns from `columns` on are 0.
  static SPIKING_INLINE PanelRow read(const Real* from, Index columns) {
    PanelRow row;
    SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) {
      row.vectors[i] = load_up_to(from + i * kLanes, columns - i * kLanes);
    }
    return row;
  }

  SPIKING_INLINE void write(Real* to, Index columns) const {
    SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) {
      store_up_to(to + i * kLanes, vectors[i], columns - i * kLanes);
    }
  }

  SPIKING_INLINE void operator+=(const PanelRow& other) {
    SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) vectors[i] += other.vectors[i];
  }
};

// Calls body with a row of the narrowest panel that holds `columns`, or else of the widest.
template <class Real, class Body>
auto with_panel_for(Index columns, Body body) {
  const Index vectors = divide_up(columns, kVectorBytes / sizeof(Real));
  if (vectors <= 2) return body(PanelRow<Real, 2>{});
  if (vectors <= 4) return body(PanelRow<Real, 4>{});
  return body(PanelRow<Real, kWidestPanel>{});
}

// A dense product multiplies every value by 0 somewhere, so one infinity spoils a whole column.
// The sums over spikes would hide that.
template <class V>
class FiniteCheck {
 public:
  SPIKING_INLINE void see(V values) { spoiled_ |= (Bits32)(values - values); }

  bool passed() const {
    for (int lane = 0; lane < kVectorBytes / 4; ++lane) {
      if (spoiled_[lane]) return false;
    }
    return true;
  }

 private:
  Bits32 spoiled_ = {};
};

// Lanes of a and b in turn, from lane `First` on.
template <int First, class V, std::size_t... Lane>
SPIKING_INLINE V interleave(V a, V b, std::index_sequence<Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, First + Lane / 2 + Lane % 2 * sizeof...(Lane)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){First + Lane / 2 + Lane % 2 * sizeof...(Lane)...});
#endif
}

template <class V, int Lanes>
SPIKING_INLINE void transpose(V (&square)[Lanes]) {
  constexpr auto lanes = std::make_index_sequence<Lanes>{};
  SPIKING_UNROLL for (int round = 0; round < __builtin_ctz(Lanes); ++round) {
    V mixed[Lanes];
    SPIKING_UNROLL for (int i = 0; i < Lanes / 2; ++i) {
      mixed[2 * i] = interleave<0>(square[i], square[i + Lanes / 2], lanes);
      mixed[2 * i + 1] = interleave<Lanes / 2>(square[i], square[i + Lanes / 2], lanes);
    }
    SPIKING_UNROLL for (int i = 0; i < Lanes; ++i) square[i] = mixed[i];
  }
}

// Part of a weight matrix as torch stores it. Its outputs are a panel's columns.
template <class Real>
struct WeightBlock {
  Real* data;
  Index stride, outputs, inputs;
};

// Calls body(vector, first input, outputs, inputs) for each square of a block. Whole squares get
// their sizes as constants, so that they stay in registers.
template <Index Lanes, class Real, class Body>
SPIKING_INLINE void for_each_square(const WeightBlock<Real>& block, Index vectors, Body body) {
  for (Index vector = 0; vector < vectors; ++vector) {
    const Index outputs = block.outputs - vector * Lanes;
    Index input = 0;
    for (; outputs >= Lanes && input + Lanes <= block.inputs; input += Lanes) {
      body(vector, input, Lanes, Lanes);
    }
    for (; input < block.inputs; input += Lanes) body(vector, input, outputs, block.inputs - input);
  }
}

// The panel's rows must be rounded up to whole vectors. Returns whether all weights are finite.
template <class Real, int Vectors>
bool read_transposed(const WeightBlock<const Real> from, PanelRow<Real, Vectors>* panel) {
  using V = typename Format<Real>::Vector;
  constexpr int kLanes = PanelRow<Real, Vectors>::kLanes;
  FiniteCheck<V> check;
  for_each_square<kLanes>(
      from, Vectors, [&](Index vector, Index input, Index outputs, Index inputs) SPIKING_LAMBDA {
        V square[kLanes];
        SPIKING_UNROLL for (int i = 0; i < kLanes; ++i) {
          const Real* source = from.data + (vector * kLanes + i) * from.stride + input;
          prefetch_for_later(source + 4 * kCacheLine / sizeof(Real));
          check.see(square[i] = load_up_to(source, i < outputs ? inputs : 0));
        }
        transpose(square);
        SPIKING_UNROLL for (int i = 0; i < kLanes; ++i) panel[input + i].vectors[vector] =
            square[i];
      });
  return check.passed();
}

template <class Real, int Vectors>
void write_transposed(const PanelRow<Real, Vectors>* panel, const WeightBlock<Real> to) {
  using V = typename Format<Real>::Vector;
  constexpr int kLanes = PanelRow<Real, Vectors>::kLanes;
  for_each_square<kLanes>(
      to, Vectors, [&](Index vector, Index input, Index outputs, Index inputs) SPIKING_LAMBDA {
        V square[kLanes];
        SPIKING_UNROLL for (int i = 0; i < kLanes; ++i) square[i] =
            panel[input + i].vectors[vector];
        transpose(square);
        SPIKING_UNROLL for (int i = 0; i < kLanes; ++i) {
          Real* target = to.data + (vector * kLanes + i) * to.stride + input;
          prefetch_for_later(target + 4 * kCacheLine / sizeof(Real));
          store_up_to(target, square[i], i < outputs ? inputs : 0);
        }
      });
}

}  // namespace
}  // namespace spiking
