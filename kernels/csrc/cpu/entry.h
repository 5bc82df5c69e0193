// What each instruction set's translation unit offers to the Python module.
#pragma once

// Included here, ahead of any target pragma, so that the standard library stays baseline code.
#include <cmath>
#include <cstdint>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>

#if defined(__x86_64__)
#include <immintrin.h>
#endif
#if defined(__linux__)
#include <sys/mman.h>
#endif
#if defined(_OPENMP)
#include <omp.h>
#endif

#include "../calls.h"
#include "encoder_calls.h"
#include "synapse_calls.h"

namespace spiking {

enum class Dtype { kFloat32, kFloat64, kFloat16, kBFloat16 };

struct Kernels {
  void (*lif_forward)(const LifForward&, Dtype, int threads);
  void (*lif_backward)(const LifBackward&, Dtype, int threads);
  void (*iir_forward)(const IirForward&, Dtype, int threads);
  void (*iir_backward)(const IirBackward&, Dtype, int threads);
  void (*norm_moments)(const NormMoments&, Dtype, int threads);
  void (*norm_backward)(const NormBackward&, Dtype, int threads);
  void (*pack_spikes)(const PackSpikes&, Dtype, int threads);
  void (*event_forward)(const EventForward&, Dtype, int threads);
  void (*event_weight_gradient)(const EventWeightGradient&, Dtype, int threads);
  void (*winograd_spread)(const WinogradSpread&, Dtype, int threads);
  void (*winograd_gather)(const WinogradGather&, Dtype, int threads);
  void (*rate_network)(const RateNetwork&, Dtype, int threads);
  void (*reservoir_run)(const ReservoirRun&, Dtype, int threads);
  void (*step_forward)(const StepForward&, Dtype, int threads);
  void (*bens_spiker)(const BensSpiker&, Dtype, int threads);
};

extern const Kernels kBaseline, kAvx2, kAvx512;

}  // namespace spiking
