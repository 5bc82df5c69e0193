// Attention among tokens of one number each, in time that grows with their number, not its square.
//
// A score is a product q k, and exp(q k) is the sum over n of q^n k^n / n!. So a sum over the keys
// is a polynomial in q whose coefficients all queries share, and the other way round. It is
// computed in double, with as many terms as the input's precision needs.
#pragma once

#include "../base/work.h"

namespace spiking {
namespace {

constexpr int kMostTerms = 56;

// With few tokens, dividing would take much of the time.
constexpr struct Reciprocals {
  double of[kMostTerms + 1] = {};

  constexpr Reciprocals() {
    for (int n = 1; n <= kMostTerms; ++n) of[n] = 1.0 / n;
  }
} kReciprocals;

template <class Real>
struct Attention {
  // The terms cancel by up to exp(2 score), which double must absorb.
  static constexpr double kLargestScore = sizeof(Real) == 4 ? 9 : 3;
  // Sums run in so many lanes on every instruction set, so that their order is the same.
  static constexpr Index kLanes = 8;

  // The sums of w exp(p x), and of w factor exp(p x), over points p with weights w.
  struct Series {
    int terms;
    double plain[kMostTerms], weighted[kMostTerms];

    // Uses the weights up.
    void expand(Index count, const double* __restrict points, double* __restrict weights,
                const double* __restrict factors) {
      double share = 1;
      for (int n = 0; n < terms; share *= kReciprocals.of[++n]) {
        double first[kLanes] = {}, second[kLanes] = {};
        for (Index at = 0; at < count; at += kLanes) {
#pragma omp simd
          for (Index lane = 0; lane < kLanes; ++lane) {
            first[lane] += weights[at + lane];
            second[lane] += weights[at + lane] * factors[at + lane];
            weights[at + lane] *= points[at + lane];
          }
        }
        plain[n] = total(first) * share;
        weighted[n] = total(second) * share;
      }
    }

    static SPIKING_INLINE double total(const double* x) {
      return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
    }

    // A polynomial at each x, or with `Slope` its derivative.
    template <bool Slope>
    void evaluate(const double* coefficients, Index count, const double* __restrict x,
                  double* __restrict to) const {
      for (Index i = 0; i < count; ++i) to[i] = 0;
      for (int n = terms - 1; n >= Slope; --n) {
        const double coefficient = coefficients[n] * (Slope ? n : 1);
        for (Index i = 0; i < count; ++i) to[i] = to[i] * x[i] + coefficient;
      }
    }
  };

  static int terms_for(double score) {
    // The rest of the series must vanish beside the smallest that a sum can be.
    const double negligible = std::numeric_limits<Real>::epsilon() / 4 * std::exp(-score);
    int terms = 1;
    for (double term = 1; term > negligible; ++terms) term *= score * kReciprocals.of[terms];
    return terms;
  }

  static bool attend(const ScalarAttention& call, Index row, Index padded, double* scratch) {
    const Index tokens = call.tokens;
    const Real* parts = static_cast<const Real*>(call.parts) + row * 3 * tokens;
    const auto next = [&] { return std::exchange(scratch, scratch + padded); };
    double *queries = next(), *keys = next(), *values = next(), *weights = next();
    double *totals = next(), *outputs = next(), *first = next(), *second = next();
    Real lowest = parts[tokens], highest = lowest, strongest = 0, spoiled = 0;
#pragma omp simd reduction(min : lowest) reduction(max : highest, strongest) reduction(+ : spoiled)
    for (Index i = 0; i < tokens; ++i) {
      const Real query = parts[i] < 0 ? -parts[i] : parts[i], key = parts[tokens + i];
      lowest = key < lowest ? key : lowest;
      highest = key > highest ? key : highest;
      strongest = query > strongest ? query : strongest;
      spoiled += (query - query) + (key - key) + 0 * parts[2 * tokens + i];
    }
    // Softmax ignores a shift of the keys, so they are centred; and stretched to run from -1 to 1.
    const double centre = (double(highest) + lowest) / 2, reach = highest - centre;
    const double score = std::fabs(call.scale) * strongest * reach;
    if (spoiled != 0 || !(score <= kLargestScore)) return false;
    const double stretch = reach > 0 ? reach : 1;
    for (Index i = 0; i < padded; ++i) queries[i] = keys[i] = values[i] = weights[i] = 0;
    for (Index i = 0; i < tokens; ++i) {
      queries[i] = parts[i] * (call.scale * stretch);
      keys[i] = (parts[tokens + i] - centre) * (1 / stretch);
      values[i] = parts[2 * tokens + i];
      weights[i] = 1;
    }
    Series series;
    series.terms = terms_for(score);
    series.expand(padded, keys, weights, values);
    series.template evaluate<false>(series.plain, padded, queries, totals);
    series.template evaluate<false>(series.weighted, padded, queries, outputs);
    for (Index i = 0; i < padded; ++i) outputs[i] *= totals[i] = 1 / totals[i];
    if (!call.grad_output) {
      Real* output = static_cast<Real*>(call.output) + row * tokens;
      for (Index i = 0; i < tokens; ++i) output[i] = outputs[i];
      return true;
    }

    const Real* grad = static_cast<const Real*>(call.grad_output) + row * tokens;
    Real* to = static_cast<Real*>(call.grad_parts) + row * 3 * tokens;
    series.template evaluate<true>(series.plain, padded, queries, first);
    series.template evaluate<true>(series.weighted, padded, queries, second);
    for (Index i = 0; i < tokens; ++i) {
      weights[i] = grad[i] * totals[i];
      to[i] = call.scale * stretch * weights[i] * (second[i] - outputs[i] * first[i]);
    }
    series.expand(padded, queries, weights, outputs);
    series.template evaluate<true>(series.plain, padded, keys, first);
    series.template evaluate<true>(series.weighted, padded, keys, second);
    series.template evaluate<false>(series.plain, padded, keys, totals);
    for (Index i = 0; i < tokens; ++i) {
      to[tokens + i] = (values[i] * first[i] - second[i]) * (1 / stretch);
      to[2 * tokens + i] = totals[i];
    }
    return true;
  }

  static void run(const ScalarAttention& call, int threads) {
    threads = threads_for(call.rows * call.tokens * 4, threads);
    const Index padded = divide_up(call.tokens, kLanes) * kLanes;
    const Scratch<double> scratch(8 * padded + 512, threads);  // A page keeps the threads apart.
    *call.done = all_tasks(call.rows, threads, [&](Index row, int thread) {
      return attend(call, row, padded, scratch.of(thread));
    });
  }
};

}  // namespace
}  // namespace spiking
