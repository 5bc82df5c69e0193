// Defines the table SPIKING_KERNELS for vectors of SPIKING_VECTOR_BYTES.
//
// All CPU code is in unnamed namespaces. Otherwise the linker could keep the AVX-512 copy of an
// inline function and call it from the baseline.
#pragma once

#include "base/entry.h"
#include "connections/checksum.h"
#include "connections/delays.h"
#include "connections/event_fire.h"
#include "connections/linear.h"
#include "connections/pooling.h"
#include "connections/scatter.h"
#include "connections/sparse_product.h"
#include "connections/winograd.h"
#include "loops/resident.h"
#include "loops/row_sums.h"
#include "loops/scan.h"
#include "norm/channel_rows.h"
#include "norm/norm_channels.h"
#include "norm/norm_scan.h"
#include "special/attention.h"
#include "special/encoders.h"
#include "special/rate_network.h"
#include "special/reservoir_run.h"
#include "special/twister.h"

// These need maths.h before them.
#include "../../generated/iir.h"
#include "../../generated/lif.h"
#include "../../generated/norm_lif.h"
#include "../../generated/soma.h"

namespace spiking {
namespace {

template <template <class> class Runner, class Call>
constexpr Kernel in_every_dtype(const char* name) {
  return {name, sizeof(Call), [](const void* bytes, Dtype dtype, int threads) {
            const Call call = unpack<Call>(bytes);
            if (dtype == Dtype::kFloat32) return Runner<float>::run(call, threads);
            if (dtype == Dtype::kFloat64) return Runner<double>::run(call, threads);
            if (dtype == Dtype::kFloat16) return Runner<Float16>::run(call, threads);
            Runner<BFloat16>::run(call, threads);
          }};
}

template <template <class> class Runner, class Call>
constexpr Kernel in_full_precision(const char* name) {
  return {name, sizeof(Call), [](const void* bytes, Dtype dtype, int threads) {
            if (dtype == Dtype::kFloat64) return Runner<double>::run(unpack<Call>(bytes), threads);
            Runner<float>::run(unpack<Call>(bytes), threads);
          }};
}

template <class Runner, class Call>
constexpr Kernel in_one_dtype(const char* name) {
  return {name, sizeof(Call), [](const void* bytes, Dtype dtype, int threads) {
            Runner::run(unpack<Call>(bytes), dtype, threads);
          }};
}

template <class Step>
struct BuiltIn {
  template <class Stored>
  using Runner = Scan<Step, Stored>;
  template <class Real>
  using Packed = PackedScan<Step, Real>;
  template <class Real>
  using Firing = FiringEvents<Step, Real>;
};

template <class Step, template <class> class Call>
constexpr Kernel scan(const char* name) {
  return in_every_dtype<BuiltIn<Step>::template Runner, Call<Step>>(name);
}

constexpr Kernel kTable[] = {
    scan<LifStep, ScanForward>("lif_forward"),
    scan<LifStep, ScanBackward>("lif_backward"),
    scan<SomaStep, ScanForward>("soma_forward"),
    scan<SomaStep, ScanBackward>("soma_backward"),
    scan<IirStep, ScanForward>("iir_forward"),
    scan<IirStep, ScanBackward>("iir_backward"),
    scan<NormLifStep, ScanForward>("norm_lif_forward"),
    scan<NormLifStep, ScanBackward>("norm_lif_backward"),
    in_full_precision<BuiltIn<LifStep>::Packed, ScanToBits<LifStep>>("lif_to_bits"),
    in_full_precision<BuiltIn<NormLifStep>::Packed, ScanToBits<NormLifStep>>("norm_lif_to_bits"),
    in_full_precision<ResidentRunner, ResidentPass>("resident_pass"),
    in_full_precision<RowSummer, RowSums>("row_sums"),
    in_full_precision<Linear, RowProduct>("row_product"),
    in_full_precision<Linear, MatrixGradient>("matrix_gradient"),
    in_every_dtype<NormScan, NormMoments>("norm_moments"),
    in_full_precision<NormChannels, NormFold>("norm_fold"),
    in_full_precision<NormChannels, NormSums>("norm_sums"),
    in_every_dtype<NormScan, NormBackward>("norm_backward"),
    in_every_dtype<SpikePacker, PackSpikes>("pack_spikes"),
    in_full_precision<SpikeUnpacker, UnpackSpikes>("unpack_spikes"),
    in_full_precision<Events, EventForward>("event_forward"),
    in_full_precision<Events, EventWeightGradient>("event_weight_gradient"),
    in_full_precision<BuiltIn<NormLifStep>::Firing, EventFire<NormLifStep>>("event_fire"),
    in_full_precision<Scatter, ScatterForward>("scatter_forward"),
    in_full_precision<Scatter, ScatterWeightGradient>("scatter_weight_gradient"),
    in_full_precision<WholeDelayer, WholeDelays>("whole_delays"),
    in_full_precision<SpreadDelayer, SpreadDelays>("spread_delays"),
    in_full_precision<Pooler, MaxPool>("max_pool"),
    in_full_precision<ChannelPasses, ChannelSums>("channel_sums"),
    in_full_precision<ChannelPasses, ChannelAffine>("channel_affine"),
    in_full_precision<Twister, UniformDraws>("uniform_draws"),
    in_full_precision<SparseProducts, SparseProduct>("sparse_product"),
    in_full_precision<Winograd, WinogradGradient>("winograd_gradient"),
    in_full_precision<Attention, ScalarAttention>("scalar_attention"),
    in_one_dtype<ChecksumRunner, Checksum>("checksum"),
    in_one_dtype<RateNetworkRunner, RateNetwork>("rate_network"),
    in_one_dtype<ReservoirRunner, ReservoirRun>("reservoir_run"),
    in_full_precision<Encoders, StepForward>("step_forward"),
    in_full_precision<Encoders, BensSpiker>("bens_spiker"),
    {},
};

}  // namespace

const Kernel* const SPIKING_KERNELS = kTable;

}  // namespace spiking
