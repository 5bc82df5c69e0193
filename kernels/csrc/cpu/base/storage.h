// Moves each dtype between memory and the vectors that it is computed in.
#pragma once

#include "vectors.h"

namespace spiking {
namespace {

struct Float16 {
  std::uint16_t bits;
};
struct BFloat16 {
  std::uint16_t bits;
};

template <class Stored>
struct Format;

template <class Number, class Numbers>
struct NativeFormat {
  using Real = Number;
  using Vector = Numbers;
  using Packed = Numbers;
  static SPIKING_INLINE Vector widen(Packed packed) { return packed; }
  static SPIKING_INLINE Packed narrow(Vector values) { return values; }
};

template <>
struct Format<float> : NativeFormat<float, Floats> {};
template <>
struct Format<double> : NativeFormat<double, Doubles> {};

struct ShortFormat {
  using Real = float;
  using Vector = Floats;
  using Packed = Bits16;
};

// Drops the lowest `Count` bits, rounding to the nearest and ties to even.
template <int Count>
SPIKING_INLINE Bits32 round_off(Bits32 bits) {
  return (bits + ((1u << (Count - 1)) - 1) + ((bits >> Count) & 1u)) >> Count;
}

template <>
struct Format<BFloat16> : ShortFormat {
  static SPIKING_INLINE Floats widen(Bits16 packed) {
    return (Floats)(__builtin_convertvector(packed, Bits32) << 16);
  }
  static SPIKING_INLINE Bits16 narrow(Floats values) {
    const Bits32 nan = Bits32{} + 0x7fc0u;
    return __builtin_convertvector(values == values ? round_off<16>((Bits32)values) : nan, Bits16);
  }
};

template <>
struct Format<Float16> : ShortFormat {
#if SPIKING_VECTOR_BYTES == 64
  static SPIKING_INLINE Floats widen(Bits16 packed) {
    return _mm512_maskz_cvtph_ps(0xffff, (__m256i)packed);
  }
  static SPIKING_INLINE Bits16 narrow(Floats values) {
    return (Bits16)_mm512_maskz_cvtps_ph(0xffff, values, _MM_FROUND_TO_NEAREST_INT);
  }
#elif SPIKING_VECTOR_BYTES == 32
  static SPIKING_INLINE Floats widen(Bits16 packed) { return _mm256_cvtph_ps((__m128i)packed); }
  static SPIKING_INLINE Bits16 narrow(Floats values) {
    return (Bits16)_mm256_cvtps_ph(values, _MM_FROUND_TO_NEAREST_INT);
  }
#else
  static constexpr std::uint32_t kRebias = (127 - 15) << 23;

  static SPIKING_INLINE Floats widen(Bits16 packed) {
    const Bits32 bits = __builtin_convertvector(packed, Bits32);
    const Bits32 size = bits & 0x7fffu;
    const Bits32 subnormal = (Bits32)(__builtin_convertvector((Int32s)size, Floats) * 0x1p-24f);
    const Bits32 normal = (size << 13) + kRebias;
    const Bits32 wide = size < 0x400u ? subnormal : (size < 0x7c00u ? normal : normal + kRebias);
    return (Floats)(wide | (bits & 0x8000u) << 16);
  }
  static SPIKING_INLINE Bits16 narrow(Floats values) {
    const Floats size = magnitude(values);
    // Beside 0.5, the last bit of a float32 is worth one subnormal float16 step.
    const Bits32 subnormal = (Bits32)(size + 0.5f) - 0x3f000000u;
    const Bits32 finite = size < 0x1p-14f ? subnormal : round_off<13>((Bits32)size - kRebias);
    const Bits32 beyond = size == size ? Bits32{} + 0x7c00u : Bits32{} + 0x7e00u;
    const Bits32 sign = ((Bits32)values >> 16) & 0x8000u;
    return __builtin_convertvector((size < 0x1p16f ? finite : beyond) | sign, Bits16);
  }
#endif
};

// How many lanes of a vector lie inside the row.
struct AllLanes {};
struct FirstLanes {
  Index count;
};

template <class Stored>
SPIKING_INLINE auto load(const Stored* from, AllLanes) {
  typename Format<Stored>::Packed packed;
  std::memcpy(&packed, from, sizeof packed);
  return Format<Stored>::widen(packed);
}

template <class Stored>
SPIKING_INLINE void store(Stored* to, typename Format<Stored>::Vector values, AllLanes) {
  // Unlike memcpy, a typed store tells the compiler that it cannot change pointers or options.
  typedef typename Format<Stored>::Packed Unaligned __attribute__((aligned(sizeof(Stored))));
  *reinterpret_cast<Unaligned*>(to) = Format<Stored>::narrow(values);
}

template <class Stored>
__attribute__((noinline)) auto load(const Stored* from, FirstLanes lanes) {
  typename Format<Stored>::Packed packed{};
  std::memcpy(&packed, from, lanes.count * sizeof(Stored));
  return Format<Stored>::widen(packed);
}

template <class Stored>
__attribute__((noinline)) void store(Stored* to, typename Format<Stored>::Vector values,
                                     FirstLanes lanes) {
  const auto packed = Format<Stored>::narrow(values);
  std::memcpy(to, &packed, lanes.count * sizeof(Stored));
}

#if SPIKING_VECTOR_BYTES == 64
SPIKING_INLINE Floats load(const float* from, FirstLanes lanes) {
  return _mm512_maskz_loadu_ps((1u << lanes.count) - 1, from);
}
SPIKING_INLINE void store(float* to, Floats values, FirstLanes lanes) {
  _mm512_mask_storeu_ps(to, (1u << lanes.count) - 1, values);
}
#elif SPIKING_VECTOR_BYTES == 32
SPIKING_INLINE __m256i mask_of(FirstLanes lanes) {
  return (__m256i)(Int32s{0, 1, 2, 3, 4, 5, 6, 7} < static_cast<std::int32_t>(lanes.count));
}
SPIKING_INLINE Floats load(const float* from, FirstLanes lanes) {
  return _mm256_maskload_ps(from, mask_of(lanes));
}
SPIKING_INLINE void store(float* to, Floats values, FirstLanes lanes) {
  _mm256_maskstore_ps(to, mask_of(lanes), values);
}
#endif

// One stored number in every lane.
template <class Stored>
SPIKING_INLINE auto broadcast(const Stored* from) {
  typename Format<Stored>::Packed packed{};
  std::decay_t<decltype(packed[0])> bits;
  std::memcpy(&bits, from, sizeof bits);
  return Format<Stored>::widen(std::is_floating_point_v<Stored> ? bits - packed : bits + packed);
}

// For any `count`, also below 1 or beyond the vector.
template <class Real>
SPIKING_INLINE auto load_up_to(const Real* from, Index count) {
  if (count >= Index{kVectorBytes / sizeof(Real)}) return load(from, AllLanes{});
  return count > 0 ? load(from, FirstLanes{count}) : typename Format<Real>::Vector{};
}

template <class Real>
SPIKING_INLINE void store_up_to(Real* to, typename Format<Real>::Vector values, Index count) {
  if (count >= Index{kVectorBytes / sizeof(Real)}) return store(to, values, AllLanes{});
  if (count > 0) store(to, values, FirstLanes{count});
}

}  // namespace
}  // namespace spiking
