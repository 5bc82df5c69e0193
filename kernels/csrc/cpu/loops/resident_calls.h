// The arguments of a resident pass, as backends/cpu/resident.py lays them out.
#pragma once

#include "../connections/connection_calls.h"

namespace spiking {

// Where a stage finds one buffer at this step.
struct SampleRows {
  void* data;
  Index stride;  // From sample to sample, in elements.
};

// A map is compiled with its step. All other stages are in the extension.
using MapFunction = void (*)(const SampleRows* buffers, Index samples, Index width,
                             const double* numbers);

enum class StageKind : Index {
  kMap,
  kProduct,
  kTransposedProduct,
  kSum,
  kMax,
  kArgmax,
  kSpread,
  kPosition,
  kCopy
};

struct ResidentStage {
  StageKind kind;
  Index first_operand, operands;
  MapFunction map;
  Index matrix;
  Index geometry[6];  // A map has only its width.
};

struct BufferShape {
  Index rows;  // One of the four kinds in ir/stages.py.
  Index width;
  Index is_carried;  // Whether each step reads and writes it, as it does a state.
};

// Runs Python's signal handlers, and says whether one has raised. Only for the launching thread.
bool is_interrupted();

struct ResidentPass {
  Index steps, samples, backward;
  Index phases[3];  // How many stages enter an interval, ascend it, and descend it.
  Index buffer_count, matrix_count;
  const ResidentStage* stages;
  const Index* operands;  // The stages' buffers, by their indices.
  const BufferShape* shapes;
  const Sequence* buffers;
  const StridedMatrix* matrices;
  const double* numbers;
};

}  // namespace spiking
