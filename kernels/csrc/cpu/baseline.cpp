// The kernels for any processor: SSE2 on x86-64, NEON on ARM.
#include <memory>
#include <vector>

#include "base/entry.h"

#define SPIKING_VECTOR_BYTES 16
#define SPIKING_KERNELS kBaseline
#include "kernels.h"
