// What the program that holds the kernels must supply. Include it in one translation unit.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "work.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace spiking {
namespace {

using InstructionSets = std::vector<std::pair<std::string, const Kernel*>>;

// Those that this processor has, the fastest first.
InstructionSets detect_instruction_sets() {
  InstructionSets found;
#if defined(__x86_64__)
  // Not with __builtin_cpu_supports, which needs a run-time library that not every compiler has.
  unsigned eax, ebx, ecx, edx, features = 0, later_features = 0, registers = 0;
  __get_cpuid(1, &eax, &ebx, &features, &edx);
  __get_cpuid_count(7, 0, &eax, &later_features, &ecx, &edx);
  if (features & bit_OSXSAVE) asm("xgetbv" : "=a"(registers), "=d"(edx) : "c"(0));
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  // The system must also save the wider registers when it switches threads.
  if (has(registers, 0xe6) &&
      has(later_features, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL)) {
    found.emplace_back("avx512", kAvx512);
  }
  if (has(registers, 0x6) && has(later_features, bit_AVX2) && has(features, bit_FMA | bit_F16C))
    found.emplace_back("avx2", kAvx2);
#endif
  found.emplace_back("baseline", kBaseline);
  return found;
}

const InstructionSets& instruction_sets() {
  static const InstructionSets found = detect_instruction_sets();
  return found;
}

}  // namespace

ShareTasks share_tasks = [](Index count, int threads, void (*task)(const void*, Index),
                            const void* context) {
  if (threads > 1) {
    all_tasks(count, threads, [&](Index index, int) { return task(context, index), true; });
  } else {  // Even a parallel region of one thread costs as much as a small scan.
    const FlushDenormals flush;
    for (Index index = 0; index < count; ++index) task(context, index);
  }
};

}  // namespace spiking
