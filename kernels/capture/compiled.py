"""Runs a step that a user wrote: traces it when it is new or has changed, and scans the graph."""

import pickle
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from spiking.kernels import backends
from spiking.kernels.capture import dynamo
from spiking.kernels.capture.prologue import Prologue
from spiking.kernels.capture.recorder import Unfusable
from spiking.kernels.capture.tracing import Tracer
from spiking.kernels.capture.watch import Watch
from spiking.kernels.codegen.programs import RECURRENT
from spiking.kernels.runtime import reference, run
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.kernels.runtime.reference import Outcome
from spiking.kernels.tensors.plain import in_new_thread
from spiking.kernels.tensors.shapes import state_dtype, step_shape

# A step that mentions none of these is traced once for all sizes.
_ABOUT_SHAPES = {"shape", "size", "numel", "nelement", "len", "broadcast_tensors", "prelu"}
_ABOUT_SHAPES |= {"expand_as", "view_as", "reshape_as", "sum_to_size"}
_MOST_SHAPES = 64


class Compiled(NamedTuple):
    """A step as the scans take it, or else why they cannot."""

    refusal: str = ""
    key: str = ""
    numbers: tuple[float, ...] = ()
    prologue: Prologue = Prologue((), (), ())
    names: tuple[str, ...] = ()  # Of the prologue's inputs in the neuron, or else empty.
    sources: tuple[Callable[[], Tensor], ...] = ()  # These give those inputs.


class Traces:
    """What has been traced of one neuron, which has `step` and `states`, since it last changed."""

    def __init__(self, neuron: nn.Module) -> None:
        vars(neuron)["_traces"] = self
        self.attributes, self.watch = vars(neuron), Watch(neuron, ["step", "states"])
        self.by_shape = not self.watch.names.isdisjoint(_ABOUT_SHAPES)
        self.found: dict[tuple[Any, ...], Compiled] = {}


def current(neuron: Any) -> Traces:
    traces: Traces | None = vars(neuron).get("_traces")
    # DataParallel's replicas start with their original's attributes.
    if traces is None or traces.attributes is not vars(neuron) or not traces.watch.holds():
        traces = Traces(neuron)
    return traces


def compiled(neuron: Any, shape: tuple[int, ...], dtype: Any, device: Any) -> Compiled:
    traces = current(neuron)
    if not traces.by_shape:
        # Larger than any slice of it, so that no slice looks like the whole.
        shape = (2 ** min(16, 60 // max(1, len(shape))),) * len(shape)
    key = tuple(map(int, shape)), dtype, device
    if key not in traces.found:
        if len(traces.found) >= _MOST_SHAPES:
            traces.found.clear()
        traces.found[key] = in_new_thread(_trace, neuron, traces.watch, *key)
    return traces.found[key]


def _trace(neuron: Any, watch: Watch, shape: tuple[int, ...], dtype: Any, device: Any) -> Compiled:
    name, known = type(neuron).__name__, [read() for read in watch.tensors]
    tracer = Tracer(torch.empty((), dtype=dtype, device=device).expand(shape))
    drawn, cause = _generator_states(watch), ""
    try:
        traced = tracer.trace_step(name, neuron.step, list(neuron.states), known)
    except Unfusable as error:
        cause = str(error)
    except Exception as error:  # The reference will meet it too, if the fault is the step's own.
        cause = f"could not be traced ({type(error).__name__}: {error})"
    changed, code = watch.undo(), getattr(neuron.step, "__code__", None)
    place = f" at {code.co_filename}, line {code.co_firstlineno}" if code else ""
    if not cause and _generator_states(watch) != drawn:
        cause = f"draws random numbers from Python or NumPy{place}"
    elif not cause and (changed or not watch.holds()):
        cause = f"changes {', '.join(changed) or 'what it reads'} as it runs{place}"
    if cause:
        return Compiled(f"the step of {name} {cause}")
    reads = {id(tensor): read for tensor, read in zip(known, watch.tensors, strict=True)}
    names = {id(t): key for key, t in (*neuron.named_parameters(), *neuron.named_buffers())}
    return Compiled(
        "",
        traced.graph.encode(),
        traced.numbers,
        traced.prologue,
        tuple(names.get(id(tensor), "") for tensor in traced.tensors),
        tuple(reads.get(id(tensor), _constant(tensor)) for tensor in traced.tensors),
    )


def _constant(tensor: Tensor) -> Callable[[], Tensor]:
    return lambda: tensor


def _generator_states(watch: Watch) -> bytes:
    own = watch.generators[0].getstate(), watch.generators[1].get_state()
    return pickle.dumps([own, watch.generators[2:]])


def for_input(neuron: Any, x: Tensor, time_dim: int) -> tuple[Compiled, list[Tensor]]:
    """With the prologue's inputs."""
    shape, dtype = step_shape(x, time_dim), state_dtype(x)
    if not is_dynamo_compiling():
        step = compiled(neuron, shape, dtype, x.device)
        return step, [read() for read in step.sources]
    sizes = [int(n) for n in shape] if dynamo.ask("by_shape", id(neuron)) else [0] * len(shape)
    question = id(neuron), dtype == torch.float64, x.device, *sizes
    step = dynamo.ask("compiled", *question)
    return step, [
        reduce(getattr, name.split("."), neuron) if name else dynamo.ask("tensor", place, *question)
        for place, name in enumerate(step.names)
    ]


def _compiled_by_text(neuron: str, wide: str, device: str, *sizes: str) -> Compiled:
    kind = torch.float64 if wide == "True" else torch.float32
    return compiled(NEURONS[int(neuron)], tuple(map(int, sizes)), kind, torch.device(device))


NEURONS: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()  # By id.
dynamo.ANSWERS["by_shape"] = lambda neuron: current(NEURONS[int(neuron)]).by_shape
dynamo.ANSWERS["compiled"] = _compiled_by_text
dynamo.ANSWERS["tensor"] = lambda n, *rest: _compiled_by_text(*rest).sources[int(n)]()


def fused(
    neuron: Any,
    x: Tensor,
    initial: Mapping[str, Tensor | float],
    time_dim: int,
    backend: str,
    recurrent: bool = False,
) -> tuple[Scan, Tensors] | None:
    """The scan of `neuron.step` and its operands, or None if it has to run in a loop."""
    if backends.check_name(backend) == "reference" or x.numel() == 0:
        return None
    step, inputs = for_input(neuron, x, time_dim)
    if step.refusal:
        if backend != "auto":
            first = x.narrow(time_dim, 0, 1)  # A mistake in the step is more worth knowing.
            in_a_loop(neuron, first, list(initial.values()), time_dim, ())
        backends.refuse(backend, step.refusal)
        return None
    key = RECURRENT + step.key if recurrent else step.key
    backend = backends.resolve(backend, key, x.device, x.dtype)
    if backend == "reference":
        return None
    what = f"A tensor in the step of {type(neuron).__name__}"
    tensors: list[Any] = step.prologue.run(inputs)
    coefficients = [(what, each) for each in tensors or [0.0]]
    values, operands = run.bind(x, time_dim, [*(initial.items() or [("", 0.0)]), *coefficients])
    return Scan(key, backend, time_dim, 0, step.numbers, values), operands


def in_a_loop(
    neuron: Any, x: Tensor, initial: Sequence[Tensor | float], time_dim: int, traced: Sequence[int]
) -> Outcome:
    return reference.loop(checked_step(neuron), x, initial, time_dim, traced)


def checked_step(neuron: Any) -> Callable[..., Sequence[Tensor | float]]:
    def step(*given: Tensor) -> Sequence[Tensor | float]:
        # Copies, since `v += x` must reach neither the caller's tensors nor earlier steps'.
        returned = neuron.step(*[each.clone() for each in given])
        return reference.step_results(returned, type(neuron).__name__, list(neuron.states))

    return step
