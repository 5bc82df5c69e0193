// The arguments of the kernels for weighted layers. kernels/connections/calls.py mirrors them.
#pragma once

#include "../../../generated/calls.h"

namespace spiking {

// Element i becomes bit i % 8 of byte i / 8. The bits end with one spare 64-bit word.
struct PackSpikes {
  const void* x;
  Index elements;
  void* bits;
  Index* ones;  // How many there are, or -1 if some element is neither 0 nor 1.
};

struct UnpackSpikes {
  const void* bits;
  Index elements;
  void* x;
};

// Of `words` 32-bit words. Any change to them is all but sure to change it.
struct Checksum {
  const void* data;
  Index words;
  Index* found;
};

struct StridedMatrix {
  const void* data;
  Index sources, targets, source_stride, target_stride;
};

// y = x matrix + bias, where y is contiguous and the bias may be null.
struct RowProduct {
  Index rows;
  const void* x;
  Index x_stride;
  StridedMatrix matrix;
  const void* bias;
  void* y;
};

// That of the matrix in a RowProduct. It is contiguous, and [sources, targets].
struct MatrixGradient {
  Index rows, sources, targets;
  const void* x;
  Index x_stride;
  const void* grad_y;
  Index grad_stride;
  void* gradient;
};

// A convolution along one axis. A linear layer is a 1x1 convolution of 1x1 images.
struct Axis {
  Index inputs, outputs, taps, stride, padding, dilation;
};

// Spikes and outputs are [images, rows, columns, channels], and weights are
// [out_channels, in_channels, row taps, column taps]. All are contiguous.
struct Connections {
  Index images, in_channels, out_channels;
  Axis rows, columns;
  const void* bits;
};

struct EventForward {
  Connections connections;
  const void *weight, *bias;  // The bias may be null.
  void* y;
  Index* finite;  // Whether every weight is.
};

// EventForward, and the neurons that its output drives.
template <class Step>
struct EventFire {
  Connections connections;
  const void *weight, *bias;
  ScanInputs<Step> neurons;
  void* spikes;  // Bits, all 0 at first.
  Index* ones;   // Their sum, or -1 if some weight is not finite.
};

struct EventWeightGradient {
  Connections connections;
  const void* grad_y;
  Index parts;  // The pixels are cut into this many, each with a gradient of its own.
  void* grad_weights;
  Index* finite;  // Whether all of grad_y is.
};

// As EventForward, on the input's `values`. Where those are null, it reads the bits.
struct ScatterForward {
  Connections connections;
  const void *values, *weight, *bias;
  void* y;
  Index* finite;
};

struct ScatterWeightGradient {
  Connections connections;
  const void *values, *grad_y;
  Index parts;  // Of the images.
  void* grad_weights;
  Index* finite;
};

// The forward pass reads x and writes y. The backward pass takes y's gradient to x's.
struct MaxPool {
  Index is_backward, images, channels;
  Axis rows, columns;
  void *x, *y, *winners;
  Index winner_pitch;  // The channels, rounded up to whole vectors.
};

struct WholeDelays {
  Index samples, steps, inputs, outputs, longest, rows;
  const void* x;               // [steps, samples, inputs]
  const void* weights;         // [inputs, outputs]
  const std::int32_t* delays;  // Likewise.
  void* y;                     // [rows, samples, outputs]
};

// The shapes are those above. The backward pass reads the gradient of y in its place.
struct SpreadDelays {
  Index is_backward, samples, steps, inputs, outputs, longest, nonzeros;
  double width;
  const void *x, *weights, *delays;
  void *y, *grad_weights, *grad_delays;
  void* taps;  // [longest + 1, inputs, outputs], which the backward pass writes unless it is null.
};

// [rows, inner] times [inner, columns], all contiguous.
struct SparseProduct {
  Index rows, inner, columns;
  const void *left, *right;
  void* product;
  Index* done;  // It is not if `left` has too few zeros, or `right` is not finite.
};

// The input gradient of a 3x3 convolution with a stride and a padding of 1.
struct WinogradGradient {
  Index images, rows, columns, in_channels, out_channels;
  const void *grad_y, *weight;
  void* grad_x;
  Index* done;  // It is not if some value is not finite.
};

// The columns that an input's column reaches. Their taps are stored in the same order.
struct Reach {
  Index first, count, first_tap;
};

// Neurons, [rows, columns, depth], and the connections that lead to them.
struct RateLayer {
  Index rows, columns, depth;
  Index channels;  // The depth is this, rounded up to whole vectors with neurons that never fire.
  Index row_taps, column_taps, row_stride, row_padding;
  const Reach* column_reach;  // For each column of the layer before.
  // [blocks, row_taps, in_channels, 80], where the blocks cut up [column_taps, depth]. Null for
  // average pooling.
  const float* weights;
};

// The first layer has no connections, and the last does not fire.
struct RateNetwork {
  const RateLayer* layers;
  Index layer_count, samples, steps, kept_steps;
  double first_charge;  // Of every neuron that fires.
  const float* x;       // [samples, the first layer's neurons]: their constant input.
  const float* biases;  // For each neuron of the other layers.
  float* charges;       // [kept_steps, samples, the last layer's neurons]
  float* counts;        // [samples, all neurons]: their spikes are added.
};

}  // namespace spiking
