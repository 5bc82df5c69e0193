"""Tells what the compiler makes of a call, in the user's own module names and lines."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from spiking.kernels.ir.network import Call, Origin, Refusal
from spiking.kernels.passes.partition import Decision
from spiking.kernels.replay.compilation import compiled
from spiking.kernels.replay.recording import Recording
from spiking.kernels.replay.runner import checked

_HEADINGS = {
    "hoisted": "Hoisted, and so done once",
    "batched": "Batched over all steps",
    "tiled": "Fused into one kernel",
    "resident": "Fused into one kernel, with the connections between its neurons",
    "alternating": "Step by step, with each run of pointwise operations fused",
    "plain": "Step by step, as written",
}
_UNSEEN = {"reshape", "permute", "select", "slice", "detach", "full", "clone", "with_gradient_of"}


def explanation(
    function: Callable[..., Any], root: Any, args: Any, kwargs: Any, backend: str
) -> str:
    """It makes one call, and takes back what that has changed."""
    recording = Recording(function, root, args, kwargs)
    try:
        return "\n".join(_lines(recording, _module_names(recording, root), backend))
    finally:
        recording.undo()


def _lines(recording: Recording, names: Mapping[int, str], backend: str) -> Iterator[str]:
    try:
        if recording.refusal:
            raise recording.refusal
        if checked(recording, backend) is None:
            yield "The code has no loop over time, and runs as it is written."
            return
    except Refusal as refusal:
        yield f"The code runs as it is written, since it {refusal}. {refusal.cure}".strip()
        looping = [names.get(each) for each in recording.tape.observer.looping]
        if listed := ", ".join(filter(None, looping)):
            yield f"These modules have loops, and may be compiled by themselves: {listed}."
        return
    _, loops, unrolled = compiled(recording, backend)
    for origin, steps, decisions in loops:
        yield f"The loop of {steps} steps {_place(origin, names)}:"
        for how, calls, obstacle in _merged(decisions):
            if places := list(_places(calls, names)):
                yield f"  {_HEADINGS[how]}{f' (no kernel has {obstacle})' * bool(obstacle)}:"
                yield from (f"    {each}" for each in places)
    for origin, steps, cause in unrolled:
        yield f"{steps} of the steps of the loop {_place(origin, names)} run as they are written,"
        yield f"  since it {cause} {_place(cause.origin, names)}."
    for name in recording.drifting():
        yield f"The call changes `{name}`. If every call does, the code runs as it is written."


def _merged(decisions: Iterable[Decision]) -> list[Decision]:
    merged: list[Decision] = []
    for each in decisions:
        if merged and merged[-1].how == each.how and each.how in ("hoisted", "batched"):
            each = each._replace(calls=[*merged.pop().calls, *each.calls])
        merged.append(each)
    return merged


def _places(calls: Iterable[Call], names: Mapping[int, str]) -> Iterator[str]:
    """One line for each module and file, with its operations."""
    groups: dict[tuple[int, str], list[Origin]] = {}
    for call in (each for each in calls if each.name not in _UNSEEN):
        origin = call.origin._replace(function=call.origin.function or call.name)
        groups.setdefault((origin.module, origin.file), []).append(origin)
    for (module, file), origins in groups.items():
        lines = sorted({each.line for each in origins})
        span = f"line {lines[0]}" if len(lines) == 1 else f"lines {lines[0]} to {lines[-1]}"
        functions = ", ".join(dict.fromkeys(each.function for each in origins))
        owner = f"{name}: " if (name := names.get(module)) else ""
        yield f"{owner}{functions} ({Path(file).name}, {span})"


def _place(origin: Origin, names: Mapping[int, str]) -> str:
    owner = f"in {name} " if (name := names.get(origin.module)) else ""
    return f"{owner}at {Path(origin.file).name}, line {origin.line}"


def _module_names(recording: Recording, root: Any) -> dict[int, str]:
    """By id. A function's modules are named after their classes."""
    called = recording.tape.observer.outermost.values()
    tops = [(root, "")] if isinstance(root, nn.Module) else [(m, type(m).__name__) for m in called]
    return {
        id(each): name for top, prefix in tops for name, each in top.named_modules(prefix=prefix)
    }
