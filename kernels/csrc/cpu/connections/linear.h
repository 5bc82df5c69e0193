// A linear layer on many rows, and its matrix's gradient. Both skip the zeros of their input.
//
// The input may be spikes, scaled spikes, counts or anything else. Every sum has a fixed order, so
// no result depends on the threads.
#pragma once

#include "row_products.h"

namespace spiking {
namespace {

template <class Real>
struct Linear {
  using V = typename Format<Real>::Vector;
  using Matrix = PackedMatrix<Real>;
  static constexpr Index kLanes = kVectorBytes / sizeof(Real);

  static void run(const RowProduct& call, int threads) {
    const Matrix matrix(call.matrix);
    const Index blocks = divide_up(call.rows, Matrix::kMostRows);
    threads =
        smaller(blocks, threads_for(call.rows * matrix.sources * matrix.targets / 64, threads));
    const Scratch<std::int32_t> lists(matrix.list_room(), threads);
    all_tasks<true>(blocks, threads, [&](Index block, int thread) {
      const Index first = block * Matrix::kMostRows,
                  rows = smaller(Matrix::kMostRows, call.rows - first);
      const Real* x = static_cast<const Real*>(call.x) + first * call.x_stride;
      Real* y = static_cast<Real*>(call.y) + first * matrix.targets;
      matrix.template multiply<true>(x, call.x_stride, rows, y, matrix.targets, lists.of(thread),
                                     static_cast<const Real*>(call.bias));
      return true;
    });
  }

  // The gradient is taken from so many rows at a time, which then stay in the second cache.
  static constexpr Index kChunk = 256;

  // Its result is x transposed times grad_y. So a chunk of x is transposed, a chunk of grad_y is
  // packed as the matrix, and their products add up. A thread owns some of the result's rows.
  static void run(const MatrixGradient& call, int threads) {
    const Index sources = call.sources, targets = call.targets, pitch = kChunk + kLanes;
    threads = threads_for(call.rows * sources * targets / 64, threads);
    // Wide results are cut along their columns, so that no thread packs what another does.
    const Index strip = smaller(targets, kStripColumns), strips = divide_up(targets, strip);
    const Index shares = smaller(divide_up(threads, strips), divide_up(sources, kBand));
    const Scratch<Real> flipped(kBand * pitch, threads);
    const Scratch<V> packed(Matrix::room(kChunk, strip), threads);
    const Scratch<std::int32_t> lists(Matrix::kMostRows * kChunk + kLanes, threads);
    all_tasks<true>(strips * shares, threads, [&](Index task, int thread) {
      const Index column = task / shares * strip, columns = smaller(strip, targets - column);
      const Index bands = divide_up(sources, kBand), share = task % shares;
      for (Index done = 0; done < call.rows; done += kChunk) {
        const Index rows = smaller(kChunk, call.rows - done);
        const Real* grad = static_cast<const Real*>(call.grad_y) + done * call.grad_stride + column;
        const Matrix matrix({grad, rows, columns, call.grad_stride, 1}, packed.of(thread));
        for (Index band = bands * share / shares; band < bands * (share + 1) / shares; ++band) {
          const Index first = band * kBand, count = smaller(kBand, sources - first);
          const Real* x = static_cast<const Real*>(call.x) + done * call.x_stride + first;
          flip(x, call.x_stride, rows, count, flipped.of(thread), pitch);
          Real* y = static_cast<Real*>(call.gradient) + first * targets + column;
          matrix.template multiply<true>(flipped.of(thread), pitch, count, y, targets,
                                         lists.of(thread), nullptr, done > 0);
        }
      }
      return true;
    });
  }

 private:
  static constexpr Index kBand = Matrix::kMostRows, kStripColumns = 2048 / sizeof(Real);

  static void flip(const Real* x, Index stride, Index rows, Index columns, Real* to, Index pitch) {
    for (Index row = 0; row < rows; row += kLanes) {
      for (Index column = 0; column < columns; column += kLanes) {
        V square[kLanes];
        SPIKING_UNROLL for (Index i = 0; i < kLanes; ++i) {
          square[i] =
              load_up_to(x + (row + i) * stride + column, row + i < rows ? columns - column : 0);
        }
        transpose(square);
        SPIKING_UNROLL for (Index i = 0; i < kLanes; ++i)
            store(to + (column + i) * pitch + row, square[i], AllLanes{});
      }
    }
  }
};

}  // namespace
}  // namespace spiking
