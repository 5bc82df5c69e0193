// Runs the kernels for another process, so that a build for ARM or Windows can be tested on Linux.
//
// Every message is a count of bytes and then those bytes. See __init__.py for their order.
#include <cstdio>

#include "csrc/cpu/base/host.h"

#if defined(_WIN32)
#include <fcntl.h>
#include <io.h>
#include <windows.h>
#else
#include <dlfcn.h>
#endif

using namespace spiking;

bool spiking::is_interrupted() { return false; }

std::string receive() {
  Index size = 0;
  if (std::fread(&size, sizeof size, 1, stdin) != 1) std::exit(0);
  std::string bytes(size, 0);
  if (std::fread(bytes.data(), 1, size, stdin) != bytes.size()) std::exit(1);
  return bytes;
}

void send(const void* bytes, Index size) {
  std::fwrite(&size, sizeof size, 1, stdout), std::fwrite(bytes, 1, size, stdout);
  std::fflush(stdout);
}

Index number() { return unpack<Index>(receive().data()); }

template <class Address>
Address address() {
  return reinterpret_cast<Address>(number());
}

Index answer(const std::string& request) {
  if (request == "table") {
    const std::string wanted = receive();
    for (const auto& [name, table] : instruction_sets())
      if (name == wanted) return reinterpret_cast<Index>(table);
  } else if (request == "load") {
#if defined(_WIN32)
    const auto entry = GetProcAddress(LoadLibraryA(receive().c_str()), "kernels");
#else
    const auto entry = dlsym(dlopen(receive().c_str(), RTLD_NOW), "kernels");
#endif
    if (entry) return reinterpret_cast<Index (*)(ShareTasks)>(entry)(share_tasks);
  } else if (request == "find") {
    auto* kernel = address<const Kernel*>();
    for (const std::string name = receive(); kernel->name; ++kernel)
      if (kernel->name == name) return reinterpret_cast<Index>(kernel);
  } else if (request == "allocate") {
    return reinterpret_cast<Index>(std::malloc(number()));
  } else if (request == "write") {
    auto* target = address<char*>();
    const std::string bytes = receive();
    return std::memcpy(target, bytes.data(), bytes.size()), 1;
  } else if (request == "read") {
    auto* source = address<const char*>();
    return send(source, number()), 1;
  } else if (request == "run") {
    auto* kernel = address<const Kernel*>();
    const std::string call = receive();
    const auto dtype = static_cast<Dtype>(number());
    return kernel->run(call.data(), dtype, number()), call.size() == kernel->call_bytes;
  }
  return 0;
}

int main() {
#if defined(_WIN32)
  _setmode(0, _O_BINARY), _setmode(1, _O_BINARY);
#endif
  for (;;) {
    const Index result = answer(receive());
    send(&result, sizeof result);
  }
}
