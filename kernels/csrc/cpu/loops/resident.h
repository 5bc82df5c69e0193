// One pass of a resident step, as ir/stages.py describes it.
//
// Samples do not meet, so a thread takes a block of whole samples through all time steps. No
// sample's arithmetic depends on its block, so no result depends on the threads.
#pragma once

#include "../connections/row_products.h"
#include "mixers.h"

namespace spiking {
namespace {

template <class Real>
class ResidentRunner {
  using Matrix = PackedMatrix<Real>;
  static constexpr Index kInterval = 16, kLine = kCacheLine / sizeof(Real);
  static constexpr Index kApart = 1024;  // Elements, and so at least a page.
  enum Rows : Index { kFixed, kSequence, kRing, kCheckpoint };
  // Matrices up to this size stay in the second cache, beside the buffers of a small block. Larger
  // ones come from further away, so more samples should share each load.
  static constexpr Index kCachedBytes = 1 << 19, kSmallBlock = 12;

  using Clock = std::chrono::steady_clock;
  mutable Clock::time_point asked_ = Clock::now();
  mutable std::atomic<bool> stopped_{false};

  const ResidentPass& call_;
  std::vector<std::unique_ptr<Matrix>> matrices_;
  Index block_, temporary_ = 0, list_room_ = 0, work_ = 0;

  // One thread's view of its block.
  struct Block {
    Sequence* buffers;
    SampleRows* rows;
    std::int32_t* lists;
    Index samples;
  };

  explicit ResidentRunner(const ResidentPass& call) : call_(call) {
    Index bytes = 0;
    for (Index n = 0; n < call.matrix_count; ++n) {
      matrices_.push_back(std::make_unique<Matrix>(call.matrices[n]));
      bytes += matrices_[n]->sources * matrices_[n]->targets * sizeof(Real);
      list_room_ = larger(list_room_, matrices_[n]->list_room());
    }
    block_ = bytes > kCachedBytes ? Matrix::kMostRows : kSmallBlock;
    for (Index n = 0; n < call.buffer_count; ++n) {
      work_ = larger(work_, call.shapes[n].width);
      if (is_private(n)) temporary_ += padded(n) * rows_held(n);
    }
  }

  // The extra line keeps the samples' rows out of each other's cache sets.
  Index padded(Index n) const { return divide_up(call_.shapes[n].width, kLine) * kLine + kLine; }
  Index rows_held(Index n) const { return call_.shapes[n].rows == kRing ? kInterval : 1; }

  // Threads that write near each other at every step take each other's cache lines away.
  bool is_private(Index n) const { return !call_.buffers[n].data || call_.shapes[n].is_carried; }

  template <bool Back>
  void carry(const Block& block, Index first_sample) const {
    for (Index n = 0; n < call_.buffer_count; ++n) {
      const Sequence &given = call_.buffers[n], &own = block.buffers[n];
      for (Index sample = 0; given.data && is_private(n) && sample < block.samples; ++sample) {
        Real* theirs =
            static_cast<Real*>(given.data) + (first_sample + sample) * given.group_stride;
        Real* ours = static_cast<Real*>(own.data) + sample * own.group_stride;
        std::memcpy(Back ? theirs : ours, Back ? ours : theirs,
                    call_.shapes[n].width * sizeof(Real));
      }
    }
  }

  void place(const Block& block, Index first_sample, Real* memory) const {
    std::memset(memory, 0, temporary_ * block.samples * sizeof(Real));
    for (Index n = 0; n < call_.buffer_count; ++n) {
      Sequence& own = block.buffers[n] = call_.buffers[n];
      if (!is_private(n)) {
        own.data = static_cast<Real*>(own.data) + first_sample * own.group_stride;
      } else {
        own = {memory, padded(n), rows_held(n) > 1 ? padded(n) * block.samples : 0};
        memory += padded(n) * block.samples * rows_held(n);
      }
    }
  }

  void multiply(const ResidentStage& stage, const Block& block) const {
    const Matrix& matrix = *matrices_[stage.matrix];
    const SampleRows &from = block.rows[0], &to = block.rows[1];
    // With several rows in a sample, those make up the block.
    const bool several = stage.geometry[0] > 1;
    const Index count = several ? stage.geometry[0] : block.samples;
    const Index x_stride = several ? matrix.sources : from.stride;
    const Index y_stride = several ? matrix.targets : to.stride;
    for (Index sample = 0; sample < (several ? block.samples : 1); ++sample) {
      for (Index done = 0; done < count; done += Matrix::kMostRows) {
        const Real* x = static_cast<Real*>(from.data) + sample * from.stride + done * x_stride;
        Real* y = static_cast<Real*>(to.data) + sample * to.stride + done * y_stride;
        const Index rows = smaller(Matrix::kMostRows, count - done);
        if (stage.kind == StageKind::kProduct) {
          matrix.template multiply<false>(x, x_stride, rows, y, y_stride, block.lists);
        } else {
          matrix.template multiply<true>(x, x_stride, rows, y, y_stride, nullptr);
        }
      }
    }
  }

  static auto mixer_for(StageKind kind) {
    using Own = Mixers<Real>;
    switch (kind) {
      case StageKind::kSum:
        return Own::sum;
      case StageKind::kMax:
        return Own::template largest<false>;
      case StageKind::kArgmax:
        return Own::template largest<true>;
      case StageKind::kSpread:
        return Own::template repeat<false>;
      case StageKind::kPosition:
        return Own::template repeat<true>;
      default:
        return Own::copy;
    }
  }

  void run_stages(const ResidentStage* stage, Index count, const Block& block, Index t) const {
    const Index row_by_kind[] = {0, t, t % kInterval, t / kInterval};
    for (; count > 0; --count, ++stage) {
      for (Index n = 0; n < stage->operands; ++n) {
        const Index buffer = call_.operands[stage->first_operand + n];
        const Sequence& own = block.buffers[buffer];
        const Index offset = row_by_kind[call_.shapes[buffer].rows] * own.step_stride;
        block.rows[n] = {static_cast<Real*>(own.data) + offset, own.group_stride};
      }
      if (stage->kind == StageKind::kMap) {
        stage->map(block.rows, block.samples, stage->geometry[0], call_.numbers);
      } else if (stage->kind <= StageKind::kTransposedProduct) {
        multiply(*stage, block);
      } else {
        const auto mix = mixer_for(stage->kind);
        const SampleRows from = block.rows[0], to = block.rows[1];
        for (Index sample = 0; sample < block.samples; ++sample) {
          mix(static_cast<Real*>(from.data) + sample * from.stride,
              static_cast<Real*>(to.data) + sample * to.stride, stage->geometry);
        }
      }
    }
  }

  // A wide layer can take many seconds, and Ctrl-C should not wait for it.
  bool goes_on(int thread) const {
    if (thread == 0 && !stopped_ && Clock::now() - asked_ > std::chrono::milliseconds(100)) {
      stopped_ = is_interrupted(), asked_ = Clock::now();
    }
    return !stopped_;
  }

  void run_block(const Block& block, int thread) const {
    const Index *counts = call_.phases, last = (call_.steps - 1) / kInterval * kInterval;
    const ResidentStage *enter = call_.stages, *ascend = enter + counts[0];
    const ResidentStage* descend = ascend + counts[1];
    for (Index done = 0; done < call_.steps && goes_on(thread); done += kInterval) {
      const Index first = call_.backward ? last - done : done;
      const Index stop = smaller(first + kInterval, call_.steps);
      run_stages(enter, counts[0], block, first);
      for (Index t = first; t < stop; ++t) run_stages(ascend, counts[1], block, t);
      for (Index t = stop - 1; t >= first; --t) run_stages(descend, counts[2], block, t);
    }
  }

 public:
  static void run(const ResidentPass& call, int threads) {
    const ResidentRunner runner(call);
    threads = smaller(call.samples, threads_for(call.samples * call.steps * runner.work_, threads));
    const Index blocks =
        smaller(call.samples, divide_up(call.samples, runner.block_ * threads) * threads);
    const Scratch<Real> memory(runner.temporary_ * divide_up(call.samples, blocks) + kApart,
                               threads);
    // A map may read a buffer and also write it. The padding keeps the threads' lines apart.
    const Scratch<Sequence> buffers(call.buffer_count + kApart, threads);
    const Scratch<SampleRows> rows(2 * call.buffer_count + kApart, threads);
    const Scratch<std::int32_t> lists(runner.list_room_ + kApart, threads);
    all_tasks(blocks, threads, [&](Index index, int thread) {
      const Index first = call.samples * index / blocks, stop = call.samples * (index + 1) / blocks;
      const Block block{buffers.of(thread), rows.of(thread), lists.of(thread), stop - first};
      runner.place(block, first, memory.of(thread));
      runner.template carry<false>(block, first);
      runner.run_block(block, thread);
      runner.template carry<true>(block, first);
      return true;
    });
  }
};

}  // namespace
}  // namespace spiking
