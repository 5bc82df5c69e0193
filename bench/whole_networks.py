"""Times one of the programs in a fresh process, and prints JSON."""

import argparse
import json
import signal
import time
from functools import partial

import programs
import torch
from contest import OURS, race
from memory import keep_tensors_off_the_heap
from torch.utils._pytree import tree_leaves

import spiking

EAGER, INDUCTOR = "eager", "torch.compile"
FIRST_CALLS = 3
SETTLED = 33  # By then, calls that are checked again are rare.


class OutOfTime(BaseException):
    """It is no Exception, since torch.compile would catch that and go on."""


def both_passes(model, inputs):
    model.zero_grad()
    outputs = tree_leaves(model(*inputs))
    sum(each.sum() for each in outputs).backward()
    return outputs


def assert_agree(found, expected):
    """In float32 a rare spike may move. The tests hold the two equal in float64."""
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() <= 0.1 * theirs.norm()


def first_calls(call):
    """The first result, and the seconds until the end of each of the first calls."""
    torch.manual_seed(0)
    started, seconds, results = time.perf_counter(), [], []
    for _ in range(FIRST_CALLS):
        results.append([each.detach() for each in call()])
        seconds.append(time.perf_counter() - started)
    return results[0], seconds


def contestants(make, wrappers):
    calls = {}
    for name, wrap in wrappers.items():
        model, inputs = make()
        calls[name] = partial(both_passes, wrap(model), inputs)
    return calls


def ours_and_eager(make):
    """Their calls, once ours has settled and both have been seen to agree."""
    calls = contestants(make, {OURS: partial(spiking.compile, strict=True), EAGER: lambda m: m})
    (found, ours), (expected, eager) = map(first_calls, calls.values())
    assert_agree(found, expected)
    return calls, {OURS: ours, EAGER: eager}


def settle(call, calls=SETTLED):
    for _ in range(calls):
        call()


def raced(make, threads, calls=9, rounds=5, **options):
    torch.set_num_threads(threads)
    both = ours_and_eager(make)[0]
    settle(both[OURS], calls - FIRST_CALLS)
    return race(both, rounds=rounds, **options)


def on_two_threads(name):
    make, steps = partial(programs.make, name), programs.usual_steps(name)
    usual, longer = raced(make, 2), partial(make, steps=10 * steps)
    return {
        "usual": usual,
        "longer": raced(longer, 2, 8, 3, after_timing=keep_tensors_off_the_heap),
    }


def give_up(*_):
    raise OutOfTime


def on_one_thread(name, patience):
    torch.set_num_threads(1)
    make = partial(programs.make, name)
    calls, seconds = ours_and_eager(make)
    if not patience:
        return {"seconds": seconds}
    rival = contestants(make, {INDUCTOR: torch.compile})
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(patience)
    try:
        seconds[INDUCTOR] = first_calls(rival[INDUCTOR])[1]
        calls |= rival
    except OutOfTime:
        pass
    finally:
        signal.alarm(0)
    settle(calls[OURS])
    return {"seconds": seconds, "results": race(calls, rounds=5)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=programs.NAMES)
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--patience", type=int, help="race torch.compile if ready in these seconds")
    kinds.add_argument("--two-threads", action="store_true", help="also at ten times the length")
    given = parser.parse_args()
    measure = (
        on_two_threads if given.two_threads else partial(on_one_thread, patience=given.patience)
    )
    print(json.dumps(measure(given.name)))
