// A matrix product that skips the left factor's zeros where neighbouring rows share them, as the
// time steps of a gradient do when dropout keeps one mask for all of them.
#pragma once

#include "../base/multiply_add.h"
#include "../base/panels.h"

namespace spiking {
namespace {

template <class Real>
struct SparseProducts {
  static constexpr int kRows = 3, kVectors = 4;  // Their sums fill AVX2's registers.
  using Row = PanelRow<Real, kVectors>;
  static constexpr Index kDepth = 24576 / sizeof(Row);  // A panel stays in the first cache,
  static constexpr Index kSlab = 8 * Row::kColumns;     // and a slab of the product in the second.
  static constexpr double kFullestShare = 0.75;         // Beyond it, torch's product is as fast.

  // One column of a group of rows, and the row of the panel that it multiplies.
  struct Entry {
    Real values[kRows];
    std::uint32_t offset;
  };

  // The lists lie one after the other: each group's for the first block, then for the next.
  struct Lists {
    Index groups, blocks;
    Index* starts;
    Entry* entries;
  };

  // Fills `entries` unless that is null, and returns their number.
  static Index list(const SparseProduct& call, Index block, Index group, Entry* entries) {
    const Index first = block * kDepth, depth = smaller(kDepth, call.inner - first);
    static constexpr Real kZeros[kDepth] = {};
    const Real* rows[kRows];
    for (Index i = 0, row = group * kRows; i < kRows; ++i, ++row) {
      rows[i] =
          row < call.rows ? static_cast<const Real*>(call.left) + row * call.inner + first : kZeros;
    }
    const auto used = [&](Index k) {
      return (rows[0][k] != 0) | (rows[1][k] != 0) | (rows[2][k] != 0);
    };
    int count = 0;
    if (!entries) {
      for (Index k = 0; k < depth; ++k) count += used(k);
      return count;
    }
    Entry found[kDepth];
    for (Index k = 0; k < depth; count += used(k++)) {
      found[count] = {{rows[0][k], rows[1][k], rows[2][k]}, std::uint32_t(k * sizeof(Row))};
    }
    std::memcpy(entries, found, count * sizeof(Entry));
    return count;
  }

  // Also fetches the rows of `next`, which lie too far apart for the processor to foresee.
  static SPIKING_INLINE void multiply(const SparseProduct& call, const Lists& lists, Index block,
                                      const Row* panel, Real* product, Index columns,
                                      const Real* next) {
    const Index* starts = lists.starts + block * lists.groups;
    const Index fetches = divide_up(kDepth, lists.groups);
    for (Index group = 0; group < lists.groups; ++group, product += kRows * call.columns) {
      for (Index k = group * fetches; k < smaller(kDepth, (group + 1) * fetches); ++k) {
        for (Index at = 0; at < Row::kColumns; at += kCacheLine / sizeof(Real)) {
          prefetch_for_later(next + k * call.columns + at);
        }
      }
      const Index rows = call.rows - group * kRows;
      Row sums[kRows];
      SPIKING_UNROLL for (int i = 0; i < kRows; ++i) {
        sums[i] = block && i < rows ? Row::read(product + i * call.columns, columns) : Row{};
        prefetch(product + (kRows + i) * call.columns);
        prefetch(product + (kRows + i) * call.columns + Row::kColumns / 2);
      }
      const Entry* end = lists.entries + starts[group + 1];
      for (const Entry* entry = lists.entries + starts[group]; entry != end; ++entry) {
        const Row& weights =
            *reinterpret_cast<const Row*>(reinterpret_cast<const char*>(panel) + entry->offset);
        SPIKING_UNROLL for (int j = 0; j < kVectors; ++j) {
          auto vector = weights.vectors[j];
          SPIKING_UNROLL for (int i = 0; i < kRows; ++i) {
            sums[i].vectors[j] = multiply_add(vector, entry->values[i], sums[i].vectors[j]);
          }
        }
      }
      SPIKING_UNROLL for (int i = 0; i < kRows; ++i) {
        if (i < rows) sums[i].write(product + i * call.columns, columns);
      }
    }
  }

  static bool slab(const SparseProduct& call, const Lists& lists, Index first, Index end) {
    FiniteCheck<typename Row::V> check;
    Row panel[kDepth];
    for (Index block = 0; block < lists.blocks; ++block) {
      const Real* right = static_cast<const Real*>(call.right) + block * kDepth * call.columns;
      for (Index column = first; column < end; column += Row::kColumns) {
        const Index columns = end - column;
        for (Index k = 0; k < smaller(kDepth, call.inner - block * kDepth); ++k) {
          panel[k] = Row::read(right + k * call.columns + column, columns);
          for (const auto values : panel[k].vectors) check.see(values);
        }
        Real* product = static_cast<Real*>(call.product) + column;
        const Real* next = right + (columns > Row::kColumns ? column + Row::kColumns
                                                            : kDepth * call.columns + first);
        if (columns >= Row::kColumns) {
          multiply(call, lists, block, panel, product, Row::kColumns, next);
        } else {
          multiply(call, lists, block, panel, product, columns, next);
        }
      }
    }
    return check.passed();
  }

  static void run(const SparseProduct& call, int threads) {
    if (!(*call.done = kHasMultiplyAdd)) return;
    const Index groups = divide_up(call.rows, kRows), blocks = divide_up(call.inner, kDepth);
    const Scratch<Index> starts(groups * blocks + 1);
    starts.data[0] = 0;
    all_tasks(groups * blocks, threads, [&](Index i, int) {
      return starts.data[i + 1] = list(call, i / groups, i % groups, nullptr), true;
    });
    for (Index i = 0; i < groups * blocks; ++i) starts.data[i + 1] += starts.data[i];
    *call.done = starts.data[groups * blocks] <= kFullestShare * groups * call.inner;
    if (!*call.done) return;

    const Scratch<Entry> entries(starts.data[groups * blocks]);
    all_tasks(groups * blocks, threads, [&](Index i, int) {
      return list(call, i / groups, i % groups, entries.data + starts.data[i]), true;
    });
    const Lists lists{groups, blocks, starts.data, entries.data};
    const Index panels = divide_up(call.columns, Row::kColumns);
    const Index slabs = divide_up(call.columns, kSlab * threads) * threads;
    const auto edge = [&](Index i) {
      return smaller(call.columns, panels * i / slabs * Row::kColumns);
    };
    *call.done = all_tasks<true>(
        slabs, threads, [&](Index i, int) { return slab(call, lists, edge(i), edge(i + 1)); });
  }
};

}  // namespace
}  // namespace spiking
