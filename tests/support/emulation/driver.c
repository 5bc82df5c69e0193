// What Triton and CuPy call in libcuda, for one GPU whose memory is the host's. A module's one
// function shares its number. driver.py sets the two callbacks.
#include <stddef.h>
#include <stdint.h>

enum { kSuccess = 0, kNotSupported = 801 };

typedef struct {
  unsigned grid[3], block[3], shared_bytes;
  uint64_t stream;
} Launch;

uint64_t (*on_load)(const char* image);
int (*on_launch)(const Launch* launch, uint64_t function, void** arguments);

#define SUCCEEDS(name) \
  int name() { return kSuccess; }
#define UNSUPPORTED(name) \
  int name() { return kNotSupported; }
#define ANSWERS(name, Type, value) \
  int name(Type* answer) { return *answer = (value), kSuccess; }

SUCCEEDS(cuInit)
SUCCEEDS(cuCtxSetCurrent)
SUCCEEDS(cuCtxSetLimit)
SUCCEEDS(cuModuleUnload)
SUCCEEDS(cuFuncSetAttribute)
SUCCEEDS(cuFuncSetCacheConfig)
UNSUPPORTED(cuGetExportTable)  // NVRTC asks, for its cache.
UNSUPPORTED(cuPointerGetAttributes)
UNSUPPORTED(cuOccupancyMaxActiveClusters)
UNSUPPORTED(cuTensorMapEncodeTiled)
UNSUPPORTED(cuTensorMapEncodeIm2col)
ANSWERS(cuDriverGetVersion, int, 13000)
ANSWERS(cuDeviceGetCount, int, 1)
ANSWERS(cuDeviceGet, int, 0)
ANSWERS(cuCtxGetDevice, int, 0)
ANSWERS(cuCtxGetCurrent, uint64_t, 1)
ANSWERS(cuDevicePrimaryCtxRetain, uint64_t, 1)
ANSWERS(cuCtxGetLimit, size_t, 0)

int cuGetErrorName(int error, const char** text) { return *text = "EMULATED", kSuccess; }
int cuGetErrorString(int error, const char** text) { return *text = "a fault", kSuccess; }

// Triton asks only for limits, and this much of anything is enough.
ANSWERS(cuDeviceGetAttribute, int, 49152)

int cuFuncGetAttribute(int* answer, int attribute) {
  enum { kMostThreads = 0 };
  return *answer = attribute == kMostThreads ? 1024 : 0, kSuccess;
}

int cuPointerGetAttribute(uint64_t* on_device, int attribute, uint64_t address) {
  return *on_device = address, kSuccess;
}

int cuStreamIsCapturing(uint64_t stream, int* status) { return *status = 0, kSuccess; }

int cuModuleLoadData(uint64_t* module, const char* image) {
  return *module = on_load(image), kSuccess;
}

int cuModuleGetFunction(uint64_t* function, uint64_t module) {
  return *function = module, kSuccess;
}

int cuLaunchKernelEx(const Launch* launch, uint64_t function, void** arguments) {
  return on_launch(launch, function, arguments);
}

int cuLaunchKernel(uint64_t function, unsigned x, unsigned y, unsigned z, unsigned columns,
                   unsigned rows, unsigned layers, unsigned shared_bytes, uint64_t stream,
                   void** arguments) {
  const Launch launch = {{x, y, z}, {columns, rows, layers}, shared_bytes, stream};
  return on_launch(&launch, function, arguments);
}
