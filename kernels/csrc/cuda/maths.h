// The functions that a step may call, on a GPU.
#pragma once

#include "numbers.h"

namespace spiking {

template <class V>
SPIKING_INLINE V fill(double value) {
  return static_cast<V>(value);
}

namespace maths {

#define SPIKING_FROM_CUDA(name, function)                         \
  SPIKING_INLINE float name(float x) { return ::function##f(x); } \
  SPIKING_INLINE double name(double x) { return ::function(x); }
SPIKING_FROM_CUDA(abs, fabs)
SPIKING_FROM_CUDA(sqrt, sqrt)
SPIKING_FROM_CUDA(exp, exp)
SPIKING_FROM_CUDA(exp_nonpositive, exp)
SPIKING_FROM_CUDA(expm1, expm1)
SPIKING_FROM_CUDA(log, log)
SPIKING_FROM_CUDA(log1p, log1p)
SPIKING_FROM_CUDA(tanh, tanh)
SPIKING_FROM_CUDA(atan, atan)
SPIKING_FROM_CUDA(erf, erf)
SPIKING_FROM_CUDA(floor, floor)
SPIKING_FROM_CUDA(round, rint)
SPIKING_FROM_CUDA(sin, sin)
SPIKING_FROM_CUDA(cos, cos)
#undef SPIKING_FROM_CUDA

SPIKING_INLINE float pow(float x, float exponent) { return ::powf(x, exponent); }
SPIKING_INLINE double pow(double x, double exponent) { return ::pow(x, exponent); }

template <class Stored>
SPIKING_INLINE float through(float x) {
  Stored stored;
  narrow(x, stored);
  return widen(stored);
}

SPIKING_INLINE double as_float32(double x) { return static_cast<float>(x); }
SPIKING_INLINE float as_float16(float x) { return through<Float16>(x); }
SPIKING_INLINE float as_bfloat16(float x) { return through<BFloat16>(x); }

}  // namespace maths
}  // namespace spiking
