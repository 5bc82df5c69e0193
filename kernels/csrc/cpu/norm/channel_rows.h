// The passes of a batch norm over [groups, rows, channels], where each group has its own
// statistics. kernels/norm/batch_norm.py has the same calls.
#pragma once

#include "../base/storage.h"
#include "../base/work.h"

namespace spiking {

// Each part of a group's rows is one task, so that no sum depends on the threads.
struct ChannelRows {
  Index groups, rows, channels, parts;
  const void *x, *centre, *grad;  // `centre` is [groups, channels], and `grad` may be null.
};

// With d = x - centre, and g the gradient or else d: [groups, parts, 2, channels] of g and g d.
struct ChannelSums {
  ChannelRows given;
  void* sums;
};

// y = d slope + offset + grad gain, where each factor is [groups, channels].
struct ChannelAffine {
  ChannelRows given;
  const void *slope, *offset, *gain;
  void* y;
};

namespace {

template <class Real>
struct ChannelPasses {
  using V = typename Format<Real>::Vector;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real), kRun = 16;

  // Calls body(task, a channel's place, its first value, how many rows, channels left), for a few
  // rows and one vector of channels at a time.
  template <class Body>
  static void each_run(const ChannelRows& given, int threads, Body body) {
    threads = threads_for(given.groups * given.rows * given.channels / 8, threads);
    all_tasks(given.groups * given.parts, threads, [&](Index task, int) {
      const Index group = task / given.parts, part = task % given.parts;
      const Index stop = given.rows * (part + 1) / given.parts;
      for (Index row = given.rows * part / given.parts; row < stop; row += kRun) {
        for (Index at = 0; at < given.channels; at += kLanes) {
          body(task, group * given.channels + at, (group * given.rows + row) * given.channels + at,
               smaller(kRun, stop - row), given.channels - at);
        }
      }
      return true;
    });
  }

  static SPIKING_INLINE V read(const void* from, Index at, Index left) {
    return load_up_to(static_cast<const Real*>(from) + at, left);
  }

  static void run(const ChannelSums& call, int threads) {
    const ChannelRows given = call.given;
    each_run(given, threads, [&](Index task, Index place, Index at, Index rows, Index left) {
      const V centre = read(given.centre, place, left);
      V plain{}, weighted{};
      for (Index row = 0; row < rows; ++row, at += given.channels) {
        const V distance = read(given.x, at, left) - centre;
        const V factor = given.grad ? read(given.grad, at, left) : distance;
        plain += factor;
        weighted += factor * distance;
      }
      Real* sums = static_cast<Real*>(call.sums) + (2 * task + 1) * given.channels - left;
      store_up_to(sums, load_up_to(sums, left) + plain, left);
      sums += given.channels;
      store_up_to(sums, load_up_to(sums, left) + weighted, left);
    });
  }

  static void run(const ChannelAffine& call, int threads) {
    const ChannelRows given = call.given;
    each_run(given, threads, [&](Index, Index place, Index at, Index rows, Index left) {
      const V centre = read(given.centre, place, left), slope = read(call.slope, place, left);
      const V offset = read(call.offset, place, left);
      const V gain = given.grad ? read(call.gain, place, left) : V{};
      for (Index row = 0; row < rows; ++row, at += given.channels) {
        V y = (read(given.x, at, left) - centre) * slope + offset;
        if (given.grad) y += read(given.grad, at, left) * gain;
        store_up_to(static_cast<Real*>(call.y) + at, y, left);
      }
    });
  }
};

}  // namespace
}  // namespace spiking
