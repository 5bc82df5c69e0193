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

enum class Leak : Index { kNone, kTau, kRate };
enum class Surrogate : Index { kSigmoid, kATan, kFastSigmoid, kTriangle, kGaussian };

struct LifVariant {
  Leak leak;
  Index decay_input, hard_reset, detach_reset;
  Surrogate surrogate;
};

struct LifInputs {
  Extent extent;
  LifVariant variant;
  double rest, sharpness;
  Coefficient leak, threshold, v_initial;
  Sequence x;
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
  void* grad_v_initial;              // May be null.
  void *grad_rate, *grad_threshold;  // Per neuron. Both or neither are null.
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

}  // namespace spiking
