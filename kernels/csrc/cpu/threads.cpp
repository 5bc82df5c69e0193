// The kernels' threads where the compiler has no OpenMP, as on macOS and Windows.
#if !defined(_OPENMP)
#include <condition_variable>
#include <mutex>
#include <thread>

#if !defined(_WIN32)
#include <pthread.h>
#endif

#include "base/entry.h"

namespace spiking {
namespace {

// Its threads sleep between calls, so that they leave the cores to torch's own.
struct Pool {
  std::mutex in_use, guard;
  std::condition_variable offered, done;
  void (*work)(const void*, int) = nullptr;
  const void* context = nullptr;
  int started = 0, openings = 0, busy = 0;

  void serve() {
    std::unique_lock lock(guard);
    for (;;) {
      offered.wait(lock, [&] { return openings > 0; });
      const int thread = openings--;
      ++busy;
      lock.unlock();
      work(context, thread);
      lock.lock();
      if (--busy == 0) done.notify_one();
    }
  }
};

// It is never deleted, since its threads outlive the library's destructors.
Pool*& pool() {
  static Pool* own = [] {
#if !defined(_WIN32)
    pthread_atfork(nullptr, nullptr,
                   [] { pool() = new Pool; });  // A child has none of the threads.
#endif
    return new Pool;
  }();
  return own;
}

}  // namespace

void on_own_threads(int threads, void (*work)(const void*, int), const void* context) {
  if (threads < 2) return work(context, 0);
  Pool& own = *pool();
  const std::unique_lock use(own.in_use, std::try_to_lock);
  if (!use) return work(context, 0);  // Another Python thread has the pool.
  std::unique_lock lock(own.guard);
  for (; own.started < threads - 1; ++own.started) std::thread([&own] { own.serve(); }).detach();
  own.work = work, own.context = context, own.openings = threads - 1;
  lock.unlock();
  own.offered.notify_all();
  work(context, 0);
  lock.lock();
  own.openings = 0;  // The work has run out, so a thread that is not yet awake is not waited for.
  own.done.wait(lock, [&] { return own.busy == 0; });
}

}  // namespace spiking
#endif
