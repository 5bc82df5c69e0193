// The kernels for AVX2.
#include <memory>
#include <vector>

#include "base/entry.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,f16c,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,f16c,fma")
#endif

#define SPIKING_VECTOR_BYTES 32
#define SPIKING_KERNELS kAvx2
#include "kernels.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
