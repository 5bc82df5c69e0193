// The slopes that stand in for the step function's, at `excess` above the threshold.
#pragma once

#include "calls.h"

namespace spiking {

template <class V, class Real>
SPIKING_INLINE V surrogate_slope(Surrogate kind, Real sharpness, V excess) {
  const Real one = 1;
  switch (kind) {
    case Surrogate::kSigmoid: {
      // The slope is even, and exp(-|z|) cannot overflow.
      const V tail = exp_nonpositive(magnitude(excess) * -sharpness);
      return sharpness * tail / ((one + tail) * (one + tail));
    }
    case Surrogate::kATan: {
      const V z = excess * (Real(1.5707963267948966) * sharpness);
      return (sharpness / 2) / (one + z * z);
    }
    case Surrogate::kFastSigmoid: {
      const V z = one + magnitude(excess) * sharpness;
      return one / (z * z);
    }
    case Surrogate::kTriangle: {
      const V height = sharpness - magnitude(excess) * (sharpness * sharpness);
      return height < V{} ? V{} : height;  // This way round, NaN stays NaN.
    }
    default: {
      const V z = excess * sharpness;
      return exp_nonpositive(z * z * Real(-0.5)) * (Real(0.3989422804014327) * sharpness);
    }
  }
}

}  // namespace spiking
