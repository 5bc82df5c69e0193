// The arguments of each kernel. kernels/calls.py mirrors these structs field by field.
// Every field takes eight bytes, so that no compiler pads them.
#pragma once

#include "portable.h"

namespace spiking {

// The LIF forward pass keeps the membrane once in this many steps; the backward pass recomputes
// the rest.
constexpr int kCheckpointInterval = 16;

// Sequences are [groups, steps, width]. Per-neuron arrays are [groups, width] and contiguous.
struct Extent {
  Index groups, steps, width;
};

// Neighbours along the width are neighbours in memory. Strides count elements.
struct Sequence {
  void* data;
  Index group_stride, step_stride;
};

// `value` when there is no data; else one value per neuron (stride 1) or for all (stride 0).
struct Coefficient {
  const void* data;
  Index stride;
  double value;
};

// With kResetFilter the state is what earlier spikes take off the input. `leak` is its decay, and
// `rest` what a spike adds to it.
enum class Leak : Index { kNone, kTau, kRate, kResetFilter };
enum class Surrogate : Index { kSigmoid, kATan, kFastSigmoid, kTriangle, kGaussian };

struct LifVariant {
  Leak leak;
  Index decay_input, hard_reset, detach_reset;
  Surrogate surrogate;
};

// Batch norm and dropout ahead of the neurons, if `scale` is not null. CUDA's kernels ignore it.
// The channel is the innermost axis, and the current is x * scale + shift, or 0 if dropped.
struct Norm {
  const void *scale, *shift, *mean;  // Per channel.
  const Index* seed;                 // Two 32-bit keys, or null without dropout.
  Index channels;
  Index dropped;  // Of every 2^24 neurons.
};

struct LifInputs {
  Extent extent;
  LifVariant variant;
  double rest, sharpness;
  Coefficient leak, threshold, v_initial;
  Sequence x;
  Norm norm;
};

struct LifForward {
  LifInputs inputs;
  Sequence spikes, trace;  // The trace may be null.
  void *v_final, *checkpoints;
};

struct LifBackward {
  LifInputs inputs;
  const void* checkpoints;
  Sequence grad_spikes, grad_trace;  // The trace's may be null.
  Coefficient grad_v_final;
  Sequence grad_x;
  void* grad_v_initial;  // May be null.
  void *grad_rate,
      *grad_threshold;  // Per neuron, or null. A norm or a threshold's needs the rate's.
  // With a norm: per neuron, the sum of the current's gradient, and of that times x - mean.
  void *grad_shift, *grad_scale;
};

struct NormInputs {
  Extent extent;
  Sequence x;
};

// Per neuron, the mean over time and the sum of squared distances from it.
struct NormMoments {
  NormInputs inputs;
  void *mean, *squares;
};

// Adds (x - mean) * slope + offset to grad_x: the gradient through the batch's statistics.
struct NormBackward {
  NormInputs inputs;
  Index channels;
  const void *mean, *slope, *offset;  // Per channel.
  Sequence grad_x;
};

struct IirInputs {
  Extent extent;
  Coefficient decay_m, decay_s, gain, u_initial, f_initial;
  Sequence x;  // Null in a backward pass that wants no coefficient gradients.
};

struct IirForward {
  IirInputs inputs;
  Sequence y;
  void *u_final, *f_final;
};

struct IirBackward {
  IirInputs inputs;
  Sequence grad_y;
  Coefficient grad_u_final, grad_f_final;
  Sequence grad_x;
  void *grad_u_initial, *grad_f_initial;
  void *grad_decay_m, *grad_decay_s, *grad_gain;  // Per neuron. All or none are null.
};

// Neuron n's synapses run from starts[n] to starts[n + 1].
struct Fan {
  const int *starts, *partners;
};

struct ReservoirRun {
  Index neurons, inputs, samples, steps;
  Index threshold, leak, refractory;
  double rate;  // STDP's change for spikes one step apart, or 0 for a frozen cube.
  // The outgoing partners, and the weights in their order, are followed by 16 zeros.
  Fan outgoing;
  int* weights;
  Fan incoming;                // Only the GPU reads these two, and only to learn.
  const int* incoming_places;  // In `weights`.
  const int* input_neurons;
  const signed char* x;  // [samples, steps, inputs]: above 0 where the input's neuron fires.
  // Worker w runs every `workers`-th sample. Its scratch is four rows of `pitch` numbers, which is
  // `neurons` rounded up to 64. To learn there is one worker, with `LazyStdp`'s rows after those.
  Index workers, pitch;
  int* scratch;
  int *counts, *firsts;  // [samples, neurons], filled with 0 and -1.
  bool* raster;          // [samples, steps, neurons], filled with false; or null.
};

}  // namespace spiking
