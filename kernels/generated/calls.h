// Generated from codegen/calls.py. Do not edit.
// Every field takes eight bytes, so that no compiler pads them.
#pragma once

#include "../csrc/portable.h"

namespace spiking {

// The sizes of a scan's sequences.
struct Extent {
  Index groups;
  Index steps;
  Index width;
};

// Neighbours along the width are neighbours in memory. Strides count elements.
//
// A uniform input has one number for each step, and only its step stride counts.
struct Sequence {
  void* data;
  Index group_stride;
  Index step_stride;
};

// Neuron n has data[n % period], or `value` if there is no data.
//
// With a period of 0 it is a dropout mask: the data are two 32-bit keys, and `value` of every
// 2^24 neurons get 0.
struct Coefficient {
  void* data;
  Index period;
  double value;
};

// `checkpoints` has the states after every `interval` steps. The rest are replayed.
template <class Step>
struct ScanInputs {
  Extent extent;
  Index options;
  Index interval;
  double numbers[Step::kNumbers];
  Coefficient initial[Step::kStates];
  Coefficient coefficients[Step::kCoefficients];
};

// Checkpoints, traces and final states may be null.
template <class Step>
struct ScanForward {
  ScanInputs<Step> inputs;
  Sequence x[Step::kInputs];
  void* checkpoints;
  Sequence output[Step::kOutputs];
  Sequence traces[Step::kStates];
  void* final[Step::kStates];
};

// The gradients of the initial states and the coefficients are for each neuron, or null.
template <class Step>
struct ScanBackward {
  ScanInputs<Step> inputs;
  Sequence x[Step::kInputs];
  void* checkpoints;
  Index learning;
  Sequence grad_output[Step::kOutputs];
  Sequence grad_traces[Step::kStates];
  Coefficient grad_final[Step::kStates];
  Sequence grad_x[Step::kInputs];
  void* grad_initial[Step::kStates];
  void* grad_coefficients[Step::kCoefficients];
};

// The output is bits, all 0 at first, and its strides count bits. `ones` gets their sum.
template <class Step>
struct ScanToBits {
  ScanForward<Step> scan;
  void* ones;
};

// `sums` gets the sum of the rows of a contiguous matrix.
struct RowSums {
  Index rows;
  Index width;
  void* matrix;
  void* sums;
};

// For each neuron, the mean over time and the sum of squared distances from it.
struct NormMoments {
  Extent extent;
  Sequence x;
  void* mean;
  void* squares;
};

// Batch norm as a scale and a shift. The extent's width is the channels.
//
// It pools the neurons' `means` and `squares`, and with `batches` moves the running statistics
// towards them. Without `means`, it uses the running ones. `folded` gets a row each for the scale,
// the shift, the mean and the variance. `weight` and `bias` may be null.
struct NormFold {
  Extent extent;
  void* means;
  void* squares;
  void* running_mean;
  void* running_variance;
  void* batches;
  double momentum;
  void* weight;
  void* bias;
  double eps;
  double gain;
  void* folded;
};

// Pools the neurons' gradients of the scale and the shift. The extent's width is the channels.
//
// `sums` gets a row each for the gradients of the weight and the bias, and for NormBackward's
// slope and offset.
struct NormSums {
  Extent extent;
  void* grad_scales;
  void* grad_shifts;
  void* scale;
  void* variance;
  double eps;
  double gain;
  void* sums;
};

// Adds (x - mean) * slope + offset to grad_x: the gradient through the batch's statistics.
struct NormBackward {
  Extent extent;
  Sequence x;
  Coefficient mean;
  Coefficient slope;
  Coefficient offset;
  Sequence grad_x;
};

}  // namespace spiking
