// Max pooling with the channels last. It keeps which tap won, in one byte for each output.
#pragma once

#include "../base/storage.h"
#include "../base/work.h"
#include "connection_calls.h"

namespace spiking {
namespace {

template <class Real>
struct Pooler {
  using V = typename Format<Real>::Vector;
  using Mask = decltype(V{} < V{});
  static constexpr Index kLanes = kVectorBytes / sizeof(Real);
  typedef std::uint8_t Bytes __attribute__((vector_size(kLanes)));

  // The taps that lie inside the input, for one output.
  struct Taps {
    Index start, first = 0, stop;
    Taps(const Axis& axis, Index output)
        : start(output * axis.stride - axis.padding), stop(axis.taps) {
      while (start + first * axis.dilation < 0) ++first;
      while (start + (stop - 1) * axis.dilation >= axis.inputs) --stop;
    }
  };

  // Whether each input belongs to just one window, which then writes its gradient.
  static bool tiles(const Axis& axis) {
    return axis.stride == axis.taps && axis.dilation == 1 && axis.padding == 0 &&
           axis.outputs * axis.taps == axis.inputs;
  }

  static void run(const MaxPool& call, int threads) {
    const Index size = call.rows.inputs * call.columns.inputs * call.channels;
    threads = threads_for(call.images * size / 8, threads);
    all_tasks(call.images, threads, [&](Index image, int) {
      Real* x = static_cast<Real*>(call.x) + image * size;
      if (call.is_backward && !(tiles(call.rows) && tiles(call.columns)))
        std::memset(x, 0, size * sizeof(Real));
      (call.is_backward ? pool<true> : pool<false>)(call, image, x);
      return true;
    });
  }

  template <bool Backward>
  static void pool(const MaxPool& call, Index image, Real* x) {
    const Axis down = call.rows, across = call.columns;
    const Index channels = call.channels, pitch = call.winner_pitch;
    const bool overlap = down.stride <= (down.taps - 1) * down.dilation ||
                         across.stride <= (across.taps - 1) * across.dilation;
    Real* y = static_cast<Real*>(call.y) + image * down.outputs * across.outputs * channels;
    auto* winners =
        static_cast<std::uint8_t*>(call.winners) + image * down.outputs * across.outputs * pitch;
    for (Index row = 0; row < down.outputs; ++row) {
      const Taps rows(down, row);
      for (Index column = 0; column < across.outputs; ++column, y += channels, winners += pitch) {
        const Taps columns(across, column);
        for (Index at = 0; at < channels; at += kLanes) {
          const Index left = channels - at;
          Bytes bytes{};
          if constexpr (Backward) std::memcpy(&bytes, winners + at, sizeof bytes);
          V best = Backward ? load_up_to(y + at, left) : V{} - Real(__builtin_inf());
          Mask winner = __builtin_convertvector(bytes, Mask);
          if constexpr (!Backward) winner += int(rows.first * across.taps + columns.first);
          for (Index i = rows.first; i < rows.stop; ++i) {
            Real* line =
                x + ((rows.start + i * down.dilation) * across.inputs + columns.start) * channels +
                at;
            for (Index j = columns.first; j < columns.stop; ++j) {
              Real* place = line + j * across.dilation * channels;
              const Mask tap = Mask{} + int(i * across.taps + j);
              if constexpr (Backward) {
                const V own = winner == tap ? best : V{};
                store_up_to(place, overlap ? own + load_up_to(place, left) : own, left);
              } else {
                // As in torch, the first of equals wins, and a NaN always does.
                const V value = load_up_to(place, left);
                const Mask wins = (value > best) | (value != value);
                best = wins ? value : best;
                winner = wins ? tap : winner;
              }
            }
          }
          if constexpr (!Backward) {
            store_up_to(y + at, best, left);
            bytes = __builtin_convertvector(winner, Bytes);
            std::memcpy(winners + at, &bytes, sizeof bytes);
          }
        }
      }
    }
  }
};

}  // namespace
}  // namespace spiking
