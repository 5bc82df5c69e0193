// The input gradient of a 3x3 convolution by Winograd's F(3x3, 3x3), at the points 0, 1, -1, 2 and
// infinity. Each thread takes a few patches from start to end, so their points stay in its caches.
#pragma once

#include "../base/multiply_add.h"
#include "../base/panels.h"

namespace spiking {
namespace {

template <class Real>
struct Winograd {
  using V = typename Format<Real>::Vector;
  using Call = WinogradGradient;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real), kIn = 5, kOut = 3;
  static constexpr Index kPoints = kIn * kIn;
  // The sums of a tile of patches, for one panel of input channels, fill the registers.
  static constexpr Index kTile = kVectorBytes == 64 ? 12 : 6, kPatches = 48;
  using Row = PanelRow<Real, 2>;

  // Sets pixels[i][j] to a patch's pixels, less `margin` in each direction; -1 outside the map.
  template <Index Size>
  static void locate(const Call& call, Index patch, Index margin, Index (&pixels)[Size][Size]) {
    const Index across = divide_up(call.columns, kOut), down = divide_up(call.rows, kOut);
    const Index image = patch / (across * down);
    const Index top = patch / across % down * kOut - margin, left = patch % across * kOut - margin;
    for (Index row = top; row < top + Size; ++row) {
      for (Index column = left; column < left + Size; ++column) {
        const bool inside = row >= 0 && row < call.rows && column >= 0 && column < call.columns;
        pixels[row - top][column - left] =
            inside ? (image * call.rows + row) * call.columns + column : -1;
      }
    }
  }

  // From three taps, which a gradient meets in reverse, to five points.
  static SPIKING_INLINE void spread_taps(V a, V b, V c, V (&to)[kIn]) {
    const Real sixth = Real(1) / 6;
    to[0] = c * Real(0.5);
    to[1] = (a + b + c) * Real(-0.5);
    to[2] = (b - a - c) * sixth;
    to[3] = (a * Real(4) + (b + b) + c) * sixth;
    to[4] = a;
  }

  static SPIKING_INLINE void spread(V& a, V& b, V& c, V& d, V& e) {
    const V odd = d - b, high = d - c, ends = a - c, low = b - c;
    a = (ends + ends) + odd;
    e = (e - c) - (odd + odd);
    c = high + (low + low);
    b = high - (b + b);
    d = odd;
  }

  // Leaves the three results in a, b and c.
  static SPIKING_INLINE void gather(V& a, V& b, V& c, V d, V e) {
    const V sum = b + c, difference = b - c;
    a = a + sum + d;
    b = difference + Real(2) * d;
    c = sum + Real(4) * d + e;
  }

  // `points` is [25, panels, out_channels].
  static bool spread_weights(const Call& call, Index output, Index panels, Row* points) {
    const Real* weight = static_cast<const Real*>(call.weight) + output * call.in_channels * 9;
    FiniteCheck<V> check;
    for (Index vector = 0; vector < 2 * panels; ++vector) {
      V taps[9] = {}, half[kOut][kIn], whole[kIn];
      for (Index lane = 0; lane < smaller(kLanes, call.in_channels - vector * kLanes); ++lane) {
        for (int tap = 0; tap < 9; ++tap) taps[tap][lane] = *weight++;
      }
      for (int i = 0; i < kOut; ++i)
        spread_taps(taps[3 * i], taps[3 * i + 1], taps[3 * i + 2], half[i]);
      for (int j = 0; j < kIn; ++j) {
        spread_taps(half[0][j], half[1][j], half[2][j], whole);
        for (int i = 0; i < kIn; ++i) {
          Row& row = points[((i * kIn + j) * panels + vector / 2) * call.out_channels + output];
          check.see(row.vectors[vector % 2] = whole[i]);
        }
      }
    }
    return check.passed();
  }

  // Point n of the patch goes to `points` + n * `plane`.
  static bool spread_patch(const Call& call, Index patch, Real* points, Index plane) {
    const Index channels = call.out_channels;
    Index pixels[kIn][kIn];
    locate(call, patch, 1, pixels);
    FiniteCheck<V> check;
    for (Index at = 0; at < channels; at += kLanes) {
      const Real* maps = static_cast<const Real*>(call.grad_y) + at;
      V p[kIn][kIn];
      SPIKING_UNROLL for (Index i = 0; i < kIn; ++i) {
        SPIKING_UNROLL for (Index j = 0; j < kIn; ++j) {
          p[i][j] =
              pixels[i][j] < 0 ? V{} : load_up_to(maps + pixels[i][j] * channels, channels - at);
          if (i > 0 && i <= kOut && j > 0 && j <= kOut) check.see(p[i][j]);
        }
        spread(p[i][0], p[i][1], p[i][2], p[i][3], p[i][4]);
      }
      SPIKING_UNROLL for (Index j = 0; j < kIn; ++j) {
        spread(p[0][j], p[1][j], p[2][j], p[3][j], p[4][j]);
        SPIKING_UNROLL for (Index i = 0; i < kIn; ++i) {
          store(points + (i * kIn + j) * plane + at, p[i][j], AllLanes{});
        }
      }
    }
    return check.passed();
  }

  static void gather_patch(const Call& call, Index patch, const Real* points, Index plane) {
    const Index channels = call.in_channels;
    Index pixels[kOut][kOut];
    locate(call, patch, 0, pixels);
    for (Index at = 0; at < channels; at += kLanes) {
      Real* maps = static_cast<Real*>(call.grad_x) + at;
      V p[kIn][kIn];
      SPIKING_UNROLL for (Index i = 0; i < kIn; ++i) {
        SPIKING_UNROLL for (Index j = 0; j < kIn; ++j) {
          p[i][j] = load(points + (i * kIn + j) * plane + at, AllLanes{});
        }
        gather(p[i][0], p[i][1], p[i][2], p[i][3], p[i][4]);
      }
      SPIKING_UNROLL for (Index j = 0; j < kOut; ++j) {
        gather(p[0][j], p[1][j], p[2][j], p[3][j], p[4][j]);
        SPIKING_UNROLL for (Index i = 0; i < kOut; ++i) {
          if (pixels[i][j] >= 0)
            store_up_to(maps + pixels[i][j] * channels, p[i][j], channels - at);
        }
      }
    }
  }

  // It also fetches a share of the next panel, which follows this one.
  static SPIKING_INLINE void multiply(const Real* left, Index pitch, const Row* panel, Index depth,
                                      const char* later, Row* to, Index panels) {
    Row sums[kTile] = {};
    for (Index k = 0; k < depth; ++k) {
      prefetch_for_later(later + k * (sizeof(Row) * kTile / kPatches));
      const Row weights = panel[k];
      SPIKING_UNROLL for (Index i = 0; i < kTile; ++i) {
        SPIKING_UNROLL for (int j = 0; j < 2; ++j) {
          sums[i].vectors[j] =
              multiply_add(weights.vectors[j], left[i * pitch + k], sums[i].vectors[j]);
        }
      }
    }
    SPIKING_UNROLL for (Index i = 0; i < kTile; ++i) to[i * panels] = sums[i];
  }

  static void run(const Call& call, int threads) {
    if (!(*call.done = kHasMultiplyAdd)) return;
    const Index depth = call.out_channels, panels = divide_up(call.in_channels, Row::kColumns);
    const Scratch<Row> weights(kPoints * panels * depth);
    *call.done = all_tasks(depth, threads, [&](Index output, int) {
      return spread_weights(call, output, panels, weights.data);
    });
    if (!*call.done) return;

    // An odd number of cache lines keeps the rows, and the planes, out of each other's sets.
    const auto odd = [](Index count) {
      constexpr Index kLine = kCacheLine / sizeof(Real);
      return (divide_up(count, kLine) | 1) * kLine;
    };
    const Index pitch = odd(depth), plane = odd(kPatches * pitch), width = panels * Row::kColumns;
    const Index product_plane = odd(kPatches * width);
    const Scratch<Real> scratch(kPoints * (plane + product_plane), threads);
    const Index all = call.images * divide_up(call.rows, kOut) * divide_up(call.columns, kOut);
    const Index tiles = divide_up(all, kTile), tasks = divide_up(all, kPatches * threads) * threads;
    *call.done = all_tasks<true>(tasks, threads, [&](Index task, int thread) {
      const Index first = tiles * task / tasks * kTile,
                  padded = tiles * (task + 1) / tasks * kTile - first;
      const Index count = smaller(padded, all - first);
      Real *points = scratch.of(thread), *products = points + kPoints * plane;
      for (Index i = 0; i < padded; ++i) {
        if (!spread_patch(call, first + smaller(i, count - 1), points + i * pitch, plane))
          return false;
      }
      for (Index n = 0; n < kPoints * panels; ++n) {
        const Row* panel = weights.data + n * depth;
        Row* to = reinterpret_cast<Row*>(products + n / panels * product_plane) + n % panels;
        for (Index i = 0; i < padded; i += kTile) {
          const auto* later = reinterpret_cast<const char*>(panel + depth + depth * i / kPatches);
          multiply(points + n / panels * plane + i * pitch, pitch, panel, depth, later,
                   to + i * panels, panels);
        }
      }
      for (Index i = 0; i < count; ++i)
        gather_patch(call, first + i, products + i * width, product_plane);
      return true;
    });
  }
};

}  // namespace
}  // namespace spiking
