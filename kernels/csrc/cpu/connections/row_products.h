// A few rows times a matrix. Where most of the rows' values are 0, it adds up only the others.
//
// Each sum runs in the order of its sources either way, so no result depends on which way is taken,
// or on the threads. Unless it is fused, it is also the same on every instruction set.
#pragma once

#include "../base/multiply_add.h"
#include "../base/panels.h"
#include "spike_bits.h"

namespace spiking {
namespace {

// Writes the indices of the values that are not 0, and returns their number. It may spoil a
// vector's length beyond them.
template <class Real>
SPIKING_INLINE Index list_events(const Real* x, Index count, std::int32_t* to) {
  constexpr Index kLanes = kVectorBytes / sizeof(Real);
  Index found = 0;
#if SPIKING_VECTOR_BYTES == 64
  if constexpr (std::is_same_v<Real, float>) {
    Int32s indices{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    for (Index at = 0; at < count; at += kLanes, indices += std::int32_t{kLanes}) {
      const __mmask16 set =
          _mm512_cmp_ps_mask(load_up_to(x + at, count - at), Floats{}, _CMP_NEQ_UQ);
      _mm512_storeu_si512(to + found, _mm512_maskz_compress_epi32(set, (__m512i)indices));
      found += __builtin_popcount(set);
    }
    return found;
  }
#endif
  for (Index first = 0; first < count; first += 64) {
    std::uint64_t zeros = 0;
    SPIKING_UNROLL for (Index at = 0; at < 64; at += kLanes) {
      zeros |= lanes_equal(load_up_to(x + first + at, count - first - at), Real(0)) << at;
    }
    for (std::uint64_t set = ~zeros; set; set &= set - 1)
      to[found++] = first + __builtin_ctzll(set);
  }
  return found;
}

// Calls body with `count`, which is from 1 to Most, as a constant.
template <int Most, class Body>
SPIKING_INLINE void with_count(Index count, Body body) {
  if (count == Most) return body(std::integral_constant<int, Most>{});
  if constexpr (Most > 1) with_count<Most - 1>(count, body);
}

// A matrix in panels of a few vectors' columns. Each panel is contiguous, and padded with zeros.
template <class Real>
class PackedMatrix {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real);
#if SPIKING_VECTOR_BYTES == 64 || defined(__aarch64__)
  static constexpr int kVectors = 4, kRows = 6;  // A tile of sums takes 24 of the 32 registers.
#else
  static constexpr int kVectors = 3, kRows = 4;  // It takes 12 of 16.
#endif
  static constexpr Index kColumns = kVectors * kLanes;
  // Above these shares of events, lists lose to the dense tiles, lists lose to blocks of 64 sources
  // that stay in the first cache, and those blocks lose to the tiles.
  static constexpr double kMostEvents = 0.3, kMostBeforeBlocks = 0.1, kMostInBlocks = 0.6;

  const Index vectors_;
  const Scratch<V> own_;
  V* const panels_;
  bool finite_;

 public:
  static constexpr Index kMostRows = 8 * kRows;
  const Index sources, targets;

  // How many vectors such a matrix takes.
  static Index room(Index sources, Index targets) {
    return divide_up(targets, kColumns) * sources * kVectors;
  }

  // It is packed into `memory`, if that is given.
  explicit PackedMatrix(const StridedMatrix& from, V* memory = nullptr)
      : vectors_(divide_up(from.targets, kLanes)),
        own_(memory ? 0 : room(from.sources, from.targets)),
        panels_(memory ? memory : own_.data),
        sources(from.sources),
        targets(from.targets) {
    FiniteCheck<V> check;
    if (from.target_stride == 1) {
      for (Index k = 0; k < sources; ++k) {
        const Real* row = static_cast<const Real*>(from.data) + k * from.source_stride;
        for (Index i = 0; i < vectors_; ++i) {
          check.see(column(i)[k * kVectors] = load_up_to(row + i * kLanes, targets - i * kLanes));
        }
      }
    }
    for (Index i = 0; from.target_stride != 1 && i < vectors_; ++i) {
      pack(from, i * kLanes, column(i));
      for (Index k = 0; k < sources; ++k) check.see(column(i)[k * kVectors]);
    }
    finite_ = check.passed();
  }

  // How many indices `multiply` needs room for.
  Index list_room() const { return kMostRows * (sources + 1) + kLanes; }

  // y = x times the matrix, for up to kMostRows rows. If it is `Fused`, it rounds once where the
  // processor can. Without `lists`, x is taken to be dense. The bias is added last, or if it
  // `adds`, what y held before.
  template <bool Fused>
  void multiply(const Real* x, Index x_stride, Index rows, Real* y, Index y_stride,
                std::int32_t* lists, const Real* bias = nullptr, bool adds = false) const {
    Index starts[kMostRows + 1] = {};
    const bool shares_blocks = 2 * rows >= kMostRows && vectors_ > 1;
    const Index most = (shares_blocks ? kMostBeforeBlocks : kMostEvents) * rows * sources;
    bool sparse = lists && finite_;  // Silence must not hide a weight that is NaN.
    for (Index row = 0; sparse && row < rows; ++row) {
      starts[row + 1] = starts[row] + list_events(x + row * x_stride, sources, lists + starts[row]);
      sparse = starts[row + 1] <= most;
    }
    bool binary = false;
    const bool blocked =
        !sparse && shares_blocks && lists && finite_ && mark(x, x_stride, rows, lists, binary);
    const Index at_once = sparse ? 2 * kVectors : kVectors;
    for (Index first = 0; first < vectors_; first += at_once) {
      const Tile tile{x,
                      x_stride,
                      y + first * kLanes,
                      y_stride,
                      column(first),
                      targets - first * kLanes,
                      bias ? bias + first * kLanes : nullptr,
                      adds};
      const Index vectors = smaller(at_once, vectors_ - first);
      if (sparse) {
        with_count<2 * kVectors>(vectors,
                                 [&](auto v) { add_events<Fused, v>(tile, rows, lists, starts); });
        continue;
      }
      if (blocked) {
        with_count<kVectors>(vectors, [&](auto v) {
          binary ? add_blocks<Fused, v, true>(tile, rows, lists)
                 : add_blocks<Fused, v, false>(tile, rows, lists);
        });
        continue;
      }
      const Index groups = divide_up(rows, kRows);
      for (Index group = 0; group < groups; ++group) {
        const Index start = rows * group / groups, count = rows * (group + 1) / groups - start;
        with_count<kVectors>(vectors, [&](auto v) {
          with_count<kRows>(count,
                            [&](auto r) { add_all<Fused, decltype(v)::value, r>(tile, start); });
        });
      }
    }
  }

 private:
  struct Tile {
    const Real* x;
    Index x_stride;
    Real* y;
    Index y_stride;
    const V* panel;
    Index columns;  // From here to the matrix's edge.
    const Real* bias;
    bool adds;
  };

  V* column(Index vector) const {
    return panels_ + vector / kVectors * sources * kVectors + vector % kVectors;
  }

  template <int Vectors>
  static SPIKING_INLINE void finish(const Tile& tile, Index row, const V (&sums)[Vectors]) {
    Real* y = tile.y + row * tile.y_stride;
    const Real* addend = tile.adds ? y : tile.bias;
    SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) {
      const Index left = tile.columns - i * kLanes;
      store_up_to(y + i * kLanes,
                  addend ? sums[i] + load_up_to(addend + i * kLanes, left) : sums[i], left);
    }
  }

  // One vector's columns of every row.
  void pack(const StridedMatrix& from, Index start, V* to) const {
    const Real* data = static_cast<const Real*>(from.data) + start * from.target_stride;
    const Index columns = smaller(kLanes, targets - start);
    if (from.source_stride == 1) {
      for (Index first = 0; first < sources; first += kLanes) {
        V square[kLanes] = {};
        for (Index i = 0; i < columns; ++i)
          square[i] = load_up_to(data + i * from.target_stride + first, sources - first);
        transpose(square);
        for (Index k = 0; k < smaller(kLanes, sources - first); ++k)
          to[(first + k) * kVectors] = square[k];
      }
    } else {
      for (Index k = 0; k < sources; ++k) {
        V row{};
        for (Index i = 0; i < columns; ++i)
          row[i] = data[k * from.source_stride + i * from.target_stride];
        to[k * kVectors] = row;
      }
    }
  }

  template <bool Fused>
  static SPIKING_INLINE V plus_product(V sum, V weights, Real x) {
    return Fused ? multiply_add(weights, x, sum) : sum + weights * x;
  }

  template <bool Fused, int Vectors>
  __attribute__((noinline)) void add_events(const Tile& tile, Index rows, const std::int32_t* lists,
                                            const Index* starts) const {
    for (Index row = 0; row < rows; ++row) {
      const Real* x = tile.x + row * tile.x_stride;
      V sums[Vectors] = {};
      for (Index event = starts[row]; event < starts[row + 1]; ++event) {
        const V* weights = tile.panel + lists[event] * kVectors;
        SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) {
          const V own = weights[i / kVectors * sources * kVectors + i % kVectors];
          sums[i] = plus_product<Fused>(sums[i], own, x[lists[event]]);
        }
      }
      finish(tile, row, sums);
    }
  }

  // Writes a word of bits for each block of each row. Returns whether few enough are set.
  bool mark(const Real* x, Index stride, Index rows, std::int32_t* marks, bool& binary) const {
    Index events = 0;
    std::uint64_t others = 0;
    for (Index row = 0; row < rows; ++row, x += stride) {
      for (Index first = 0; first < sources; first += 64) {
        std::uint64_t zeros = 0, ones = 0;
        SPIKING_UNROLL for (Index at = 0; at < 64; at += kLanes) {
          const V values = load_up_to(x + first + at, sources - first - at);
          zeros |= lanes_equal(values, Real(0)) << at;
          ones |= lanes_equal(values, Real(1)) << at;
        }
        const std::uint64_t set = ~zeros;
        std::memcpy(marks + 2 * (first / 64 * rows + row), &set, sizeof set);
        events += __builtin_popcountll(set), others |= set & ~ones;
      }
      if (events > kMostInBlocks * (row + 4) * sources) return false;
    }
    binary = !others;
    return true;
  }

  template <bool Fused, int Vectors, bool Binary>
  __attribute__((noinline)) void add_blocks(const Tile& tile, Index rows,
                                            const std::int32_t* marks) const {
    V totals[kMostRows][Vectors];
    for (Index first = 0; first < sources; first += 64) {
      for (Index row = 0; row < rows; ++row, marks += 2) {
        const Real* x = tile.x + row * tile.x_stride + first;
        V sums[Vectors];
        SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) sums[i] = first ? totals[row][i] : V{};
        std::uint64_t set;
        for (std::memcpy(&set, marks, sizeof set); set; set &= set - 1) {
          const Index source = __builtin_ctzll(set);
          const V* weights = tile.panel + (first + source) * kVectors;
          asm("" : "+r"(weights));  // Or GCC keeps a pointer for each vector.
          SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) {
            sums[i] =
                Binary ? sums[i] + weights[i] : plus_product<Fused>(sums[i], weights[i], x[source]);
          }
        }
        SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) totals[row][i] = sums[i];
      }
    }
    for (Index row = 0; row < rows; ++row) finish(tile, row, totals[row]);
  }

  template <bool Fused, int Vectors, int Rows>
  __attribute__((noinline)) void add_all(const Tile& tile, Index first_row) const {
    const Real* x = tile.x + first_row * tile.x_stride;
    const V* weights = tile.panel;
    V sums[Rows][Vectors] = {};
    for (Index k = 0; k < sources; ++k, weights += kVectors) {
      SPIKING_UNROLL for (int row = 0; row < Rows; ++row) {
        SPIKING_UNROLL for (int i = 0; i < Vectors; ++i) {
          sums[row][i] = plus_product<Fused>(sums[row][i], weights[i], x[row * tile.x_stride + k]);
        }
      }
    }
    SPIKING_UNROLL for (int row = 0; row < Rows; ++row) finish(tile, first_row + row, sums[row]);
  }
};

}  // namespace
}  // namespace spiking
