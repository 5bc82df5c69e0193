// The arguments of the encoders' kernels. kernels/encoding.py mirrors them.
#pragma once

#include "../../portable.h"

namespace spiking {

// Signals and spikes are contiguous, [steps, columns].
struct StepForward {
  Index steps, columns;
  const void *x, *threshold;
  void* spikes;
};

struct BensSpiker {
  Index steps, columns, taps;
  const void* filter;
  double threshold;
  void* rest;  // The signal, from which each spike's filter is taken.
  void* spikes;
};

}  // namespace spiking
