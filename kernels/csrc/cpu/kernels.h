// Defines the table SPIKING_KERNELS for vectors of SPIKING_VECTOR_BYTES.
//
// All CPU code is in unnamed namespaces. Otherwise the linker could keep the AVX-512 copy of an
// inline function and call it from the baseline.
#pragma once

#include "encoders.h"
#include "entry.h"
#include "events.h"
#include "iir_scan.h"
#include "lif_scan.h"
#include "norm_scan.h"
#include "rate_network.h"
#include "reservoir_run.h"
#include "winograd.h"

namespace spiking {
namespace {

template <template <class> class Scan, class Call>
void run(const Call& call, Dtype dtype, int threads) {
  switch (dtype) {
    case Dtype::kFloat32:
      return Scan<float>::run(call, threads);
    case Dtype::kFloat64:
      return Scan<double>::run(call, threads);
    case Dtype::kFloat16:
      return Scan<Float16>::run(call, threads);
    case Dtype::kBFloat16:
      return Scan<BFloat16>::run(call, threads);
  }
}

template <template <class> class Kernel, class Call>
void run_in_full_precision(const Call& call, Dtype dtype, int threads) {
  if (dtype == Dtype::kFloat64) return Kernel<double>::run(call, threads);
  Kernel<float>::run(call, threads);
}

}  // namespace

const Kernels SPIKING_KERNELS = {
    run<LifScan, LifForward>,
    run<LifScan, LifBackward>,
    run<IirScan, IirForward>,
    run<IirScan, IirBackward>,
    run<NormScan, NormMoments>,
    run<NormScan, NormBackward>,
    run<SpikePacker, PackSpikes>,
    run_in_full_precision<Events, EventForward>,
    run_in_full_precision<Events, EventWeightGradient>,
    run_in_full_precision<Winograd, WinogradSpread>,
    run_in_full_precision<Winograd, WinogradGather>,
    RateNetworkRunner::run,
    ReservoirRunner::run,
    run_in_full_precision<Encoders, StepForward>,
    run_in_full_precision<Encoders, BensSpiker>,
};

}  // namespace spiking
