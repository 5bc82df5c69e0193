"""Recognises tensors that are the successive steps of one tensor, so that no copy is needed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from spiking.kernels.ir.network import Call, Value
from spiking.kernels.ir.primitives import aten
from spiking.kernels.ir.rewriting import Writer


class Steps(NamedTuple):
    """`count` parts of `base` along an axis. A part of `length` 0 has lost that axis."""

    base: Value
    axis: int
    start: int
    length: int
    stride: int = 1
    count: int = 1  # type: ignore[assignment]

    def view(self, writer: Writer) -> Value:
        """All of them, with time first."""
        value, axis, start, length, stride, count = self
        size, before, after = value.shape[axis], value.shape[:axis], value.shape[axis + 1 :]
        if stride < 0:
            value = writer.emit(aten.flip.default, [value, [axis]], value)
            start, stride = size - start - max(1, length), -stride
        taken = count * max(1, length)
        if taken != size:
            bounds = start, start + count * stride, 1 if length else stride
            like = value.like((*before, taken, *after))
            value = writer.emit(aten.slice.Tensor, [value, axis, *bounds], like)
        if length:
            value = writer.reshaped(value, (*before, count, length, *after))
        return writer.moved(value, axis, 0)


def part_of(value: Value) -> Steps | None:
    """Which part of which tensor the value is, if it is one."""
    if (call := value.call) is None:
        return None
    name, (base, *args) = call.name, call.args or (None,)
    if name not in ("select", "slice", "unbind", "split") or type(base) is not Value:
        return None
    axis = (*args, 0)[name == "split"] % len(base.shape)
    if name == "slice":
        taken = range(base.shape[axis])[slice(*(*args[1:], None, None)[: max(2, len(args) - 1)])]
        return Steps(base, axis, taken.start, len(taken)) if taken.step == 1 and taken else None
    index = args[1] if name == "select" else call.results.index(value)
    if name == "split":
        return Steps(base, axis, index * args[0], value.shape[axis])
    return Steps(base, axis, index, 0)


def steps_of(values: Sequence[Value | None]) -> Steps | None:
    """The steps that these values are. A None stands for whichever step fits there."""
    known = [(turn, part_of(each)) for turn, each in enumerate(values) if each is not None]
    (turn, first), (later, second) = known[0], known[-1]
    if first is None or second is None:
        return None
    width = max(1, first.length)
    stride = (second.start - first.start) // (later - turn) if later > turn else width
    start = first.start - turn * stride
    ends = start, start + (len(values) - 1) * stride
    fits = min(ends) >= 0 and max(ends) + width <= first.base.shape[first.axis]
    if not (fits and stride) or (first.length and abs(stride) != width):
        return None
    if any(part != first._replace(start=start + turn * stride) for turn, part in known):
        return None
    return first._replace(start=start, stride=stride, count=len(values))


def joined_steps(call: Call, writer: Writer) -> list[Value] | None:
    """A rule: `stack` or `cat` of a tensor's steps is a view of that tensor."""
    if call.op not in (aten.stack.default, aten.cat.default):
        return None
    parts, (result,) = call.args[0], call.results
    if len({(each.shape, each.dtype) for each in parts}) > 1:
        return None
    runs, axis = list(_runs(parts)), (*call.args, 0)[1] % len(result.shape)
    if 2 * len(runs) > len(parts):
        return None
    pieces = [
        run.view(writer) if isinstance(run, Steps) else writer.reshaped(run, (1, *run.shape))
        for run in runs
    ]
    whole = pieces[0]
    if len(pieces) > 1:
        whole = writer.emit(aten.cat.default, [pieces], parts[0].over_time(len(parts)))
    return [writer.reshaped(writer.moved(whole, 0, axis), result.shape)]


def _runs(values: Sequence[Value]) -> Iterator[Steps | Value]:
    """The longest runs of neighbouring steps, and the values between them."""
    parts, start = list(map(part_of, values)), 0
    while start < len(values):
        stop, first, stride = start + 1, parts[start], 0
        while first and stop < len(values) and (part := parts[stop]):
            stride = stride or part.start - first.start
            if part != first._replace(start=first.start + (stop - start) * stride):
                break
            stop += 1
        steps = steps_of(values[start:stop]) if stop > start + 1 else None
        yield steps or values[start]
        start = stop if steps else start + 1
