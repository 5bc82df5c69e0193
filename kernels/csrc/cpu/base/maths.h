// The functions that a step may call, on vectors. Each is the same on every instruction set.
// float32 has series of its own, good to a few units in the last place. float64 is chosen for
// accuracy, so it gets the C library's.
#pragma once

#include "storage.h"

namespace spiking {
namespace {

template <class V>
using Lane = std::decay_t<decltype(V{}[0])>;

template <class V>
SPIKING_INLINE V fill(double value) {
  return static_cast<Lane<V>>(value) - V{};
}

namespace maths {

template <class V, class Function>
SPIKING_INLINE V by_lane(V x, Function function) {
  for (unsigned lane = 0; lane < sizeof x / sizeof x[0]; ++lane) x[lane] = function(x[lane]);
  return x;
}

#define SPIKING_FROM_LIBRARY(name)                            \
  inline Doubles name(Doubles x) {                            \
    return by_lane(x, [](double y) { return std::name(y); }); \
  }
SPIKING_FROM_LIBRARY(exp)
SPIKING_FROM_LIBRARY(expm1)
SPIKING_FROM_LIBRARY(log)
SPIKING_FROM_LIBRARY(log1p)
SPIKING_FROM_LIBRARY(sin)
SPIKING_FROM_LIBRARY(cos)
SPIKING_FROM_LIBRARY(tanh)
SPIKING_FROM_LIBRARY(atan)
SPIKING_FROM_LIBRARY(erf)
#undef SPIKING_FROM_LIBRARY

inline Doubles exp_nonpositive(Doubles x) { return exp(x); }

template <class V>
SPIKING_INLINE V abs(V x) {
  return magnitude(x);
}

template <class V>
SPIKING_INLINE V sqrt(V x) {
  return by_lane(x, [](auto y) { return std::sqrt(y); });
}

template <class V>
V pow(V x, V exponent) {
  for (unsigned i = 0; i < sizeof x / sizeof x[0]; ++i) x[i] = std::pow(x[i], exponent[i]);
  return x;
}

// To the nearest, ties to even. Beside this number, the last bit is worth 1.
template <class V>
SPIKING_INLINE V round(V x) {
  const V large = fill<V>(sizeof x[0] == 4 ? 0x1p23 : 0x1p52), size = (abs(x) + large) - large;
  return abs(x) < large ? (x < V{} ? -size : size) : x;
}

template <class V>
SPIKING_INLINE V floor(V x) {
  return round(x) > x ? round(x) - 1 : round(x);
}

inline Doubles as_float32(Doubles x) {
  return by_lane(x, [](double y) { return static_cast<float>(y); });
}
SPIKING_INLINE Floats as_float16(Floats x) {
  return Format<Float16>::widen(Format<Float16>::narrow(x));
}
SPIKING_INLINE Floats as_bfloat16(Floats x) {
  return Format<BFloat16>::widen(Format<BFloat16>::narrow(x));
}

// With the lowest power first.
template <class... Higher>
SPIKING_INLINE Floats polynomial(Floats x, double constant, Higher... higher) {
  if constexpr (sizeof...(higher) == 0) {
    return fill<Floats>(constant);
  } else {
    return fill<Floats>(constant) + x * polynomial(x, higher...);
  }
}

// exp(x) as 2^n 2^r, with n whole and |r| <= 1/2. The polynomial is a minimax fit to 2^r, good to
// 1e-7. Results below the normal range are 0.
SPIKING_INLINE Floats exp_nonpositive(Floats x) {
  const Floats lowest = Floats{} - 127.0f;
  Floats power = x * 1.44269504f;
  power = power < lowest ? lowest : power;
  // Adding 1.5 * 2^23 rounds to a whole number; the 127 leaves it biased like an exponent.
  const float rounder = 12582912.0f + 127.0f;
  const Floats biased = power + rounder;
  const Floats r = power - (biased - rounder);
  const Floats r2 = r * r;
  const Floats high =
      (0.240222421f + 0.0555073375f * r) + r2 * (0.00967151286f + 0.00132647271f * r);
  return ((1.0f + 0.693146978f * r) + r2 * high) * (Floats)((Bits32)biased << 23);
}

// ln 2 in two parts, of which the first times any exponent is exact.
constexpr float kLn2High = 355.0 / 512, kLn2Low = 0.6931471805599453 - 355.0 / 512;
constexpr float kRounder = 12582912.0f;

// Taylor's series, for |r| up to (ln 2) / 2.
SPIKING_INLINE Floats expm1_near_zero(Floats r) {
  return r + r * r * polynomial(r, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040);
}

SPIKING_INLINE Floats exp(Floats x) {
  x = x < -104.0f ? fill<Floats>(-104) : (x > 89.0f ? fill<Floats>(89) : x);
  const Floats shifted = x * 1.44269504f + kRounder, n = shifted - kRounder;
  const Floats r = (x - n * kLn2High) - n * kLn2Low;
  // 2^n in two halves, since it may lie just outside the range by itself.
  const Int32s whole = (Int32s)shifted - (Int32s)fill<Floats>(kRounder), half = whole >> 1;
  const Floats first = (Floats)((half + 127) << 23), second = (Floats)((whole - half + 127) << 23);
  return (1.0f + expm1_near_zero(r)) * first * second;
}

SPIKING_INLINE Floats expm1(Floats x) {
  return abs(x) < 0.34f ? expm1_near_zero(x) : exp(x) - 1.0f;
}

SPIKING_INLINE Floats tanh(Floats x) {
  const Floats fallen = expm1(abs(x) * -2.0f), size = -fallen / (fallen + 2.0f);
  return x < 0.0f ? -size : size;
}

// Beyond tan(pi / 8), the angle is measured from pi / 4 or pi / 2, so Taylor's series will do.
SPIKING_INLINE Floats atan(Floats x) {
  const Floats size = abs(x), one = fill<Floats>(1);
  const auto steep = size > 2.41421356f, shallow = size <= 0.41421356f;
  const Floats r = (steep ? -one : (shallow ? size : size - one)) /
                   (steep ? size : (shallow ? one : size + one));
  const Floats start = steep ? fill<Floats>(1.5707963267948966)
                             : (shallow ? Floats{} : fill<Floats>(0.7853981633974483));
  const Floats tail =
      polynomial(r * r, -1. / 3, 1. / 5, -1. / 7, 1. / 9, -1. / 11, 1. / 13, -1. / 15, 1. / 17);
  const Floats angle = start + (r + r * (r * r) * tail);
  return x < 0.0f ? -angle : angle;
}

// Taylor's series near 0. Further out, a least-squares fit to exp(x^2) erfc(x).
SPIKING_INLINE Floats erf(Floats x) {
  const Floats size = abs(x), square = x * x;
  const Floats near = x * 1.12837917f *
                      polynomial(square, 1., -1. / 3, 1. / 10, -1. / 42, 1. / 216, -1. / 1320,
                                 1. / 9360, -1. / 75600);
  const Floats scaled =
      polynomial(1.0f / (1.0f + 0.5f * size) - 0.5f, 0.255395681, 0.854372067, 0.966614198,
                 0.632045881, 0.0595588553, -0.23534379, 0.0152488309);
  const Floats far = 1.0f - exp(-square) * scaled;
  return size < 0.8f ? near : (x < 0.0f ? -far : far);
}

// x is 2^n m, with m within a factor sqrt(2) of 1, and ln m is 2 atanh((m - 1) / (m + 1)).
SPIKING_INLINE Floats log(Floats x) {
  const Int32s n = (Int32s)((Bits32)x - (Bits32)fill<Floats>(0.7071067811865476)) >> 23;
  const Floats m = (Floats)((Bits32)x - ((Bits32)n << 23)), s = (m - 1.0f) / (m + 1.0f);
  const Floats series = (s + s) * polynomial(s * s, 1., 1. / 3, 1. / 5, 1. / 7, 1. / 9);
  const Floats power = __builtin_convertvector(n, Floats), infinity = fill<Floats>(HUGE_VAL);
  const Floats finite = power * kLn2High + (series + power * kLn2Low);
  return x > 0.0f ? (x < infinity ? finite : x) : (x == 0.0f ? -infinity : fill<Floats>(NAN));
}

// The quotient makes up for what 1 + x rounded off.
SPIKING_INLINE Floats log1p(Floats x) {
  const Floats sum = 1.0f + x;
  return sum == 1.0f || x == fill<Floats>(HUGE_VAL) ? x : log(sum) * (x / (sum - 1.0f));
}

// sin(x + quarters pi / 2). pi / 2 is taken off in three parts, of which two multiply exactly.
SPIKING_INLINE Floats turned_sine(Floats x, unsigned quarters) {
  constexpr double kQuarter = 1.5707963267948966, kHigh = 201.0 / 128, kMiddle = 2029.0 / 4194304;
  const Floats shifted = x * float(1 / kQuarter) + kRounder, n = shifted - kRounder;
  const Floats r =
      x - n * float(kHigh) - n * float(kMiddle) - n * float(kQuarter - kHigh - kMiddle);
  const Floats sine = r * polynomial(r * r, 1., -1. / 6, 1. / 120, -1. / 5040, 1. / 362880);
  const Floats cosine = polynomial(r * r, 1., -1. / 2, 1. / 24, -1. / 720, 1. / 40320);
  const Bits32 turn = (Bits32)shifted + quarters;
  Floats y = (Floats)((Bits32)((turn & 1u) == 0u ? sine : cosine) ^ (turn & 2u) << 30);
  const Int32s far = abs(x) > 8192.0f;
  int any = 0;
  for (int lane = 0; lane < kVectorBytes / 4; ++lane) any |= far[lane];
  for (int lane = 0; any && lane < kVectorBytes / 4; ++lane) {
    if (far[lane]) y[lane] = quarters ? std::cos(x[lane]) : std::sin(x[lane]);
  }
  return y;
}

SPIKING_INLINE Floats sin(Floats x) { return turned_sine(x, 0); }
SPIKING_INLINE Floats cos(Floats x) { return turned_sine(x, 1); }

}  // namespace maths
}  // namespace
}  // namespace spiking
