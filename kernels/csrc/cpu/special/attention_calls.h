// The arguments of the attention kernel. kernels/attention.py mirrors them.
#pragma once

#include "../../portable.h"

namespace spiking {

// With `grad_output` it writes `grad_parts`, and else `output`. All are contiguous.
struct ScalarAttention {
  Index rows, tokens;
  double scale;
  const void* parts;  // [rows, 3, tokens]: the queries, keys and values.
  void* output;       // [rows, tokens]
  const void* grad_output;
  void* grad_parts;
  Index* done;  // It is not if some score is too large for the series.
};

}  // namespace spiking
