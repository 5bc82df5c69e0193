"""Times contestants in turn, so that a machine's changing speed hits them all alike."""

import statistics
import time

ROUNDS = 9
SECONDS_PER_TURN = 0.15


def race(contestants):
    """Each contestant's median time for one call, in milliseconds."""
    turns = {name: [] for name in contestants}
    for _ in range(ROUNDS):
        for name, call in contestants.items():
            turns[name].append(_turn(call))
    return {name: 1e3 * statistics.median(times) for name, times in turns.items()}


def _turn(call):
    call()  # The contestant before has left the caches and the allocator in its own state.
    times, deadline = [], time.perf_counter() + SECONDS_PER_TURN
    while (started := time.perf_counter()) < deadline:
        call()
        times.append(time.perf_counter() - started)
    return statistics.median(times)
