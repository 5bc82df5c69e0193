// Runs a grid on the host: block after block, with a real thread for each thread that may wait.
#include <barrier>
#include <thread>
#include <vector>

#include "host_grid.h"

thread_local Dim threadIdx, blockIdx, blockDim;
static std::barrier<>* block_barrier;

void __syncthreads() { block_barrier->arrive_and_wait(); }

extern "C" void run_grid(void (*thread)(const void*), const void* argument, unsigned blocks,
                         unsigned columns, unsigned rows) {
  for (unsigned block = 0; block < blocks; ++block) {
    std::barrier<> barrier(columns * rows);
    block_barrier = rows > 1 ? &barrier : nullptr;  // Blocks of one row have no barriers.
    std::vector<std::thread> threads;
    for (unsigned index = 0; index < columns * rows; ++index) {
      const auto run = [=, &barrier] {
        threadIdx = {index % columns, index / columns};
        blockIdx = {block, 0};
        blockDim = {columns, rows};
        thread(argument);
        barrier.arrive_and_drop();
      };
      rows > 1 ? void(threads.emplace_back(run)) : run();
    }
    for (std::thread& each : threads) each.join();
  }
}
