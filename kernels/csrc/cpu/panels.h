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

// The panel's rows must be rounded up to whole vectors. Returns whether all weights are finite.
template <class Real, int Vectors>
bool read_transposed(const WeightBlock<const Real> from, PanelRow<Real, Vectors>* panel) {
  using V = typename Format<Real>::Vector;
  constexpr int kLanes = PanelRow<Real, Vectors>::kLanes;
  FiniteCheck<V> check;
  for (Index vector = 0; vector < Vectors; ++vector) {
    for (Index input = 0; input < from.inputs; input += kLanes) {
      V square[kLanes] = {};
      for (Index i = 0; i < smaller(kLanes, from.outputs - vector * kLanes); ++i) {
        const Real* source = from.data + (vector * kLanes + i) * from.stride + input;
        prefetch_for_later(source + kLanes * from.stride);
        check.see(square[i] = load_up_to(source, from.inputs - input));
      }
      transpose(square);
      SPIKING_UNROLL for (int i = 0; i < kLanes; ++i) panel[input + i].vectors[vector] = square[i];
    }
  }
  return check.passed();
}

template <class Real, int Vectors>
void write_transposed(const PanelRow<Real, Vectors>* panel, const WeightBlock<Real> to) {
  using V = typename Format<Real>::Vector;
  constexpr int kLanes = PanelRow<Real, Vectors>::kLanes;
  for (Index vector = 0; vector * kLanes < to.outputs; ++vector) {
    for (Index input = 0; input < to.inputs; input += kLanes) {
      V square[kLanes];
      SPIKING_UNROLL for (int i = 0; i < kLanes; ++i) square[i] = panel[input + i].vectors[vector];
      transpose(square);
      for (Index i = 0; i < smaller(kLanes, to.outputs - vector * kLanes); ++i) {
        Real* target = to.data + (vector * kLanes + i) * to.stride + input;
        store_up_to(target, square[i], to.inputs - input);
      }
    }
  }
}

}  // namespace
}  // namespace spiking
