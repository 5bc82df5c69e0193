// A checksum that is as fast as reading the memory.
#pragma once

#include "../base/vectors.h"
#include "../base/work.h"

namespace spiking {
namespace {

struct ChecksumRunner {
  static constexpr Index kLanes = kVectorBytes / 4, kVectors = 8, kBlock = kLanes * kVectors;

  static void run(const Checksum& call, Dtype, int) {
    const auto* words = static_cast<const std::uint32_t*>(call.data);
    Bits32 sums[kVectors] = {};
    Index done = 0;
    for (; done + kBlock <= call.words; done += kBlock) {
      SPIKING_UNROLL for (Index i = 0; i < kVectors; ++i) {
        Bits32 next;
        std::memcpy(&next, words + done + i * kLanes, sizeof next);
        const Bits32 mixed = (sums[i] ^ next) * 0x9e3779b1u;
        sums[i] = mixed ^ mixed >> 15;
      }
    }
    std::uint64_t total = 0;
    const auto add = [&](std::uint32_t word) { total = (total ^ word) * 0x100000001b3ull; };
    for (Index i = 0; i < kBlock; ++i) add(sums[i / kLanes][i % kLanes]);
    for (; done < call.words; ++done) add(words[done]);
    *call.found = static_cast<Index>(total);
  }
};

}  // namespace
}  // namespace spiking
