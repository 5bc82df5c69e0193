// Vectors of the instruction set's width.
#pragma once

#include "entry.h"

#define SPIKING_LAMBDA __attribute__((always_inline))
#define SPIKING_UNROLL _Pragma("GCC unroll 64")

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

}  // namespace
}  // namespace spiking
