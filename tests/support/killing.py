"""Runs the command again and again, and kills it each time: python killing.py POINTS ARGUMENT...

A point is `step:N`, the Nth batch, or `NAME:N`, half-way through the Nth write of that file. Each
run is a fork, so that the imports are paid for once.
"""

import itertools
import os
import signal
import sys
from pathlib import Path

import torch._dynamo  # noqa: F401  (optimisers import it)

from spiking.command import actions, app, display


def die_at(point):
    name, number = point.split(":")
    counter, fsync, progress = itertools.count(1), os.fsync, display.Display.progress

    def step(*arguments):
        progress(*arguments)
        if name == "step" and next(counter) == int(number):
            os.kill(os.getpid(), signal.SIGKILL)

    def write(descriptor):
        file = Path(f"/proc/self/fd/{descriptor}").readlink()
        if name in f"{file.parent.name}/{file.name[1:]}" and next(counter) == int(number):
            os.ftruncate(descriptor, file.stat().st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)

    display.Display.progress, os.fsync = step, write


assert actions
for point in sys.argv[1].split():
    if not (child := os.fork()):
        die_at(point)
        app(sys.argv[2:])
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL, point
