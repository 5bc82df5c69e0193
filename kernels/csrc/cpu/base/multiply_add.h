// a * b + c with one rounding, as in torch's products. Only gradients use it, and no spike.
#pragma once

#include "vectors.h"

namespace spiking {
namespace {

// Where the processor has none, torch's products are faster than ours.
#if SPIKING_VECTOR_BYTES > 16 || defined(__aarch64__)
constexpr bool kHasMultiplyAdd = true;
#else
constexpr bool kHasMultiplyAdd = false;
#endif

#if SPIKING_VECTOR_BYTES == 64
SPIKING_INLINE Floats multiply_add(Floats a, float b, Floats c) {
  return _mm512_fmadd_ps(a, _mm512_set1_ps(b), c);
}
SPIKING_INLINE Doubles multiply_add(Doubles a, double b, Doubles c) {
  return _mm512_fmadd_pd(a, _mm512_set1_pd(b), c);
}
#elif SPIKING_VECTOR_BYTES == 32
SPIKING_INLINE Floats multiply_add(Floats a, float b, Floats c) {
  return _mm256_fmadd_ps(a, _mm256_set1_ps(b), c);
}
SPIKING_INLINE Doubles multiply_add(Doubles a, double b, Doubles c) {
  return _mm256_fmadd_pd(a, _mm256_set1_pd(b), c);
}
#elif defined(__aarch64__)
SPIKING_INLINE Floats multiply_add(Floats a, float b, Floats c) {
  return (Floats)vfmaq_n_f32((float32x4_t)c, (float32x4_t)a, b);
}
SPIKING_INLINE Doubles multiply_add(Doubles a, double b, Doubles c) {
  return (Doubles)vfmaq_n_f64((float64x2_t)c, (float64x2_t)a, b);
}
#else
template <class V, class Real>
SPIKING_INLINE V multiply_add(V a, Real b, V c) {
  return a * b + c;
}
#endif

}  // namespace
}  // namespace spiking
