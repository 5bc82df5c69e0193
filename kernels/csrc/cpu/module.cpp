// The Python module. It takes packed structs of addresses, not tensors, so it needs no libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "entry.h"
#include "system.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace spiking {
namespace {

using InstructionSets = std::vector<std::pair<std::string, const Kernels*>>;

// Those that this processor has, the fastest first.
InstructionSets detect_instruction_sets() {
  InstructionSets found;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    found.emplace_back("avx512", &kAvx512);
  }
  // Clang's __builtin_cpu_supports does not know F16C.
  unsigned eax, ebx, ecx, edx;
  if (__builtin_cpu_supports("avx2") && __get_cpuid(1, &eax, &ebx, &ecx, &edx) && ecx & bit_F16C) {
    found.emplace_back("avx2", &kAvx2);
  }
#endif
  found.emplace_back("baseline", &kBaseline);
  return found;
}

const InstructionSets& instruction_sets() {
  static const InstructionSets found = detect_instruction_sets();
  return found;
}

const Kernels& kernels_for(std::string_view wanted) {
  for (const auto& [name, kernels] : instruction_sets()) {
    if (name == wanted) return *kernels;
  }
  throw std::invalid_argument("this processor has no instruction set " + std::string(wanted));
}

template <class Call>
void bind(pybind11::module_& module, const char* name,
          void (*Kernels::*kernel)(const Call&, Dtype, int)) {
  module.def(name, [kernel](const pybind11::bytes& packed, int dtype,
                            std::string_view instruction_set, int threads) {
    const std::string_view bytes = packed;
    Call call;
    if (bytes.size() != sizeof call) {
      throw std::runtime_error("spiking's CPU extension is older than its Python code: reinstall");
    }
    std::memcpy(&call, bytes.data(), sizeof call);
    const Kernels& kernels = kernels_for(instruction_set);
    const pybind11::gil_scoped_release release;
    (kernels.*kernel)(call, static_cast<Dtype>(dtype), threads);
  });
}

}  // namespace
}  // namespace spiking

PYBIND11_MODULE(_cpu, module) {
  using namespace spiking;
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const auto& entry : instruction_sets()) names.push_back(entry.first);
    return names;
  });
  module.def("prefer_huge_pages", [](std::uintptr_t address, Index bytes) {
    prefer_huge_pages(reinterpret_cast<void*>(address), bytes);
  });
  bind(module, "lif_forward", &Kernels::lif_forward);
  bind(module, "lif_backward", &Kernels::lif_backward);
  bind(module, "iir_forward", &Kernels::iir_forward);
  bind(module, "iir_backward", &Kernels::iir_backward);
  bind(module, "norm_moments", &Kernels::norm_moments);
  bind(module, "norm_backward", &Kernels::norm_backward);
  bind(module, "pack_spikes", &Kernels::pack_spikes);
  bind(module, "event_forward", &Kernels::event_forward);
  bind(module, "event_weight_gradient", &Kernels::event_weight_gradient);
  bind(module, "winograd_spread", &Kernels::winograd_spread);
  bind(module, "winograd_gather", &Kernels::winograd_gather);
  bind(module, "rate_network", &Kernels::rate_network);
  bind(module, "reservoir_run", &Kernels::reservoir_run);
  bind(module, "step_forward", &Kernels::step_forward);
  bind(module, "bens_spiker", &Kernels::bens_spiker);
}
