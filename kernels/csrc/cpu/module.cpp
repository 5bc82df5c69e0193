// The Python module. It asks tensors for their addresses through Python, so it needs no libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "base/host.h"

namespace spiking {
namespace {

std::uintptr_t kernels_for(std::string_view wanted) {
  for (const auto& [name, kernels] : instruction_sets()) {
    if (name == wanted) return reinterpret_cast<std::uintptr_t>(kernels);
  }
  throw std::invalid_argument("this processor has no instruction set " + std::string(wanted));
}

constexpr char kStale[] = "spiking's CPU extension is older than its Python code: reinstall";

std::uintptr_t find(std::uintptr_t table, std::string_view name) {
  for (auto kernel = reinterpret_cast<const Kernel*>(table); kernel->name; ++kernel) {
    if (kernel->name == name) return reinterpret_cast<std::uintptr_t>(kernel);
  }
  throw std::runtime_error(kStale);
}

// As kernels/backends/packing.py packs a call.
void pack(PyObject* field, std::vector<Index>& words) {
  static PyObject* const data_ptr = PyUnicode_InternFromString("data_ptr");
  if (PyTuple_Check(field)) {
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(field); ++i)
      pack(PyTuple_GET_ITEM(field, i), words);
  } else if (field == Py_None) {
    words.push_back(0);
  } else if (PyFloat_Check(field)) {
    words.push_back(__builtin_bit_cast(Index, PyFloat_AS_DOUBLE(field)));
  } else if (PyLong_Check(field) || !PyMapping_Check(field) || !PyObject_HasAttr(field, data_ptr)) {
    words.push_back(PyLong_AsLongLong(field));
  } else {
    PyObject* const address = PyObject_CallMethodNoArgs(field, data_ptr);
    if (!address) throw pybind11::error_already_set();
    words.push_back(PyLong_AsLongLong(address));
    Py_DECREF(address);
  }
}

void launch(std::uintptr_t address, pybind11::handle call, int dtype, int threads) {
  const Kernel& kernel = *reinterpret_cast<const Kernel*>(address);
  std::vector<Index> words;
  words.reserve(kernel.call_bytes / sizeof(Index));
  pack(call.ptr(), words);
  if (PyErr_Occurred()) throw pybind11::error_already_set();
  if (words.size() * sizeof(Index) != kernel.call_bytes) throw std::runtime_error(kStale);
  {
    const pybind11::gil_scoped_release release;
    kernel.run(words.data(), static_cast<Dtype>(dtype), threads);
  }
  if (PyErr_Occurred()) throw pybind11::error_already_set();
}

}  // namespace

bool is_interrupted() {
  const pybind11::gil_scoped_acquire acquire;
  return PyErr_CheckSignals() != 0;
}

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
#if defined(_OPENMP)
  module.attr("threading") = "OpenMP";
#else
  module.attr("threading") = "its own pool";
#endif
  module.def("kernels", kernels_for);
  module.def("find", find);
  module.def("launch", launch);
  module.attr("share_tasks") = reinterpret_cast<std::uintptr_t>(share_tasks);
}
