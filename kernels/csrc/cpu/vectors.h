// Vectors of the instruction set's width, and the functions that the step functions ask for.
#pragma once

#include "entry.h"

#define SPIKING_LAMBDA __attribute__((always_inline))
#define SPIKING_UNROLL _Pragma("GCC unroll 16")

namespace spiking {
namespace {

constexpr int kVectorBytes = SPIKING_VECTOR_BYTES;

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef std::int32_t Int32s __attribute__((vector_size(kVectorBytes)));
typedef std::uint32_t Bits32 __attribute__((vector_size(kVectorBytes)));
typedef std::uint64_t Bits64 __attribute__((vector_size(kVectorBytes)));
typedef std::uint16_t Bits16 __attribute__((vector_size(kVectorBytes / 2)));

SPIKING_INLINE Floats magnitude(Floats x) { return (Floats)((Bits32)x & 0x7fffffffu); }
SPIKING_INLINE Doubles magnitude(Doubles x) { return (Doubles)((Bits64)x & (~0ull >> 1)); }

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

// float64 is chosen for accuracy, so it gets the C library's.
inline Doubles exp_nonpositive(Doubles x) {
  for (int lane = 0; lane < kVectorBytes / 8; ++lane) x[lane] = std::exp(x[lane]);
  return x;
}

}  // namespace
}  // namespace spiking
