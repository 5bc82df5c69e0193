"""Keeps what has been traced of a neuron's step, and runs the trace that still holds."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from spiking.kernels.capture import dynamo
from spiking.kernels.capture.guard import Guard
from spiking.kernels.capture.step import RecordedStep, StepTypes, record_step, with_sizes
from spiking.kernels.ir.loop import Loop
from spiking.kernels.ir.network import STEPS, Call, Network, Shape
from spiking.kernels.ir.primitives import CustomGradient
from spiking.kernels.passes.clusters import is_pointwise
from spiking.kernels.passes.partition import Options, partition
from spiking.kernels.runtime.fused import FusedLoop
from spiking.kernels.runtime.reference import Outcome
from spiking.kernels.tensors.plain import in_new_thread
from spiking.kernels.tensors.shapes import broadcasts, state_dtype, step_shape

_MOST_TRACES = 32  # Of one neuron: for training and evaluation, each at a few sizes.
_MOST_SIZES = 64  # That one trace remembers having served.


class Request(NamedTuple):
    """All that a trace depends on, beside the neuron's own state."""

    types: StepTypes
    backend: str
    keeps_state: bool
    traced: tuple[int, ...]
    with_gradients: bool

    def of_any_size(self) -> "Request":
        inputs = tuple([((STEPS,) * len(shape), dtype) for shape, dtype in self.types.inputs])
        return self._replace(types=self.types._replace(inputs=inputs, firsts=()))


class Trace(NamedTuple):
    """`function(steps, *inputs, *first states, *constants)` gives outputs, traces and states."""

    refusal: str = ""
    function: Any = None
    outputs: int = 0
    leaves: tuple[int | Tensor, ...] = ()
    names: tuple[str, ...] = ()  # Of the constants in the neuron, where they have one.
    state_shapes: tuple[Shape, ...] | None = None  # None if it serves inputs of any size.
    fits: tuple[Shape, ...] = ()  # Such an input's steps must have shapes that these broadcast to.
    width: int = 0  # If set, they must also end in this many neurons.
    takes_any_dtype: bool = False
    kernels: tuple[FusedLoop, ...] = ()
    lasts: bool = True  # False if it must be made anew for each call.


class Traces:
    """The traces of one neuron, under each guard that has held lately, the latest first."""

    def __init__(self, neuron: nn.Module) -> None:
        self.attributes = vars(neuron)
        self.guarded: list[tuple[Guard, dict[Request, Trace]]] = []
        vars(neuron)["_traces"] = self


def trace_for(neuron: Any, request: Request) -> tuple[Trace, list[Tensor]]:
    """With its constants. The step is traced if no earlier trace holds."""
    traces: Traces | None = vars(neuron).get("_traces")
    if traces is None or traces.attributes is not vars(neuron):  # A replica copies its original's.
        traces = Traces(neuron)
    for guard, known in traces.guarded:
        trace = known.get(request) or _of_any_size(known, request)
        if trace and (found := guard.check()):
            if known is not traces.guarded[0][1]:
                traces.guarded = sorted(traces.guarded, key=lambda each: each[1] is not known)
            return trace, _constants(trace, found.tensors)
    step = in_new_thread(record_step, neuron, request.types, request.with_gradients)
    if (found := step.guard.check()) is None:  # Another thread has changed the neuron meanwhile.
        step = in_new_thread(record_step, neuron, request.types, request.with_gradients)
        if (found := step.guard.check()) is None:
            return Trace(f"the step of {type(neuron).__name__} reads values that keep changing"), []
    trace = in_new_thread(_compiled, neuron, step, request, found.tensors)
    known = {
        request if trace.state_shapes is not None or trace.refusal else request.of_any_size(): trace
    }
    if not step.about_gradients:
        known |= {key._replace(with_gradients=not key.with_gradients): trace for key in known}
    if step.vouched:
        traces.guarded = [(step.guard, known), *traces.guarded[: _MOST_TRACES - 1]]
    return trace, _constants(trace, found.tensors)


def _constants(trace: Trace, tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensors[each] if type(each) is int else each for each in trace.leaves]  # type: ignore[misc]


def _of_any_size(known: dict[Request, Trace], request: Request) -> Trace | None:
    trace, types = known.get(request.of_any_size()), request.types
    if trace is None or any(shape != types.shape for shape, _ in types.inputs):
        return None
    if trace.width and types.shape[-1] != trace.width:
        return None
    if not all(broadcasts(each, types.shape) for each in (*trace.fits, *types.firsts)):
        return None
    if len(known) < _MOST_SIZES and all(type(size) is int for size in types.shape):
        known[request] = trace
    return trace


def _compiled(
    neuron: Any, step: RecordedStep, request: Request, tensors: Sequence[Tensor]
) -> Trace:
    name = type(neuron).__name__
    if step.loop is None:
        return Trace(f"the step of {name} {step.refusal}")
    loop = step.loop
    varying = list(_varying(loop))
    if lacking := next(filter(None, map(_without_a_kernel, varying)), None):
        cause = (
            f"uses an operation that has no kernel: `{lacking.origin.function}` at {lacking.origin}"
        )
        return Trace(f"the step of {name} {cause}")
    values = [*loop.inputs, *loop.states, *(each for call in varying for each in call.results)]
    any_size = not step.reads_shapes and {each.shape for each in values} == {request.types.shape}
    any_size = any_size and all(call.name == "product" or is_pointwise(call) for call in varying)
    loop = loop if any_size else with_sizes(loop)
    updates = dict(zip(loop.states, loop.updates, strict=True))
    outputs = [*loop.outputs, *(loop.updates[index] for index in request.traced)]
    whole = Loop.of(loop.body.calls, loop.inputs, updates, loop.constants, outputs)
    finals = range(loop.state_count * request.keeps_state)
    network = partition(whole, finals, Options(request.backend, name, eager=True))
    kernels = tuple(call.op for call in network.calls if isinstance(call.op, FusedLoop))
    names = {id(t): key for key, t in (*neuron.named_parameters(), *neuron.named_buffers())}
    own = [tensors[each] if isinstance(each, int) else each for each in step.leaves]
    trace = Trace("", network.function, len(loop.outputs), tuple(step.leaves))
    trace = trace._replace(
        names=tuple(names.get(id(each), "") for each in own), kernels=kernels, lasts=step.vouched
    )
    if not (any_size and _is_one_kernel(network)):
        return trace._replace(state_shapes=tuple(each.shape for each in loop.states))
    (kernel,) = kernels
    any_dtype = (
        not kernel.samples
        and len(outputs) == len(kernel.inputs) == 1
        and kernel.real == values[0].dtype
    )
    kernel.generalise(any_dtype)
    operands = network.calls[-1].args[1:]
    fits = tuple(operands[each.number].shape for each in kernel.coefficients)
    width = request.types.shape[-1] if kernel.samples else 0
    return trace._replace(fits=fits, width=width, takes_any_dtype=any_dtype)


def _varying(loop: Loop) -> Iterator[Call]:
    constant = set(loop.constants)
    for call in loop.body.calls:
        linear = not isinstance(call.op, CustomGradient) or call.op.is_linear
        if linear and not call.draws and constant.issuperset(call.operands):
            constant.update(call.results)
        else:
            yield call


def _without_a_kernel(call: Call) -> Call | None:
    """A function of each neuron that no kernel has. torch would do it, but not much faster."""
    pointwise = torch.Tag.pointwise in getattr(call.op, "tags", ())
    return call if pointwise and not is_pointwise(call) else None


def _is_one_kernel(network: Network) -> bool:
    """Whether all else in it is work on constants, so that it holds no size of the input."""
    *others, last = network.calls
    if not isinstance(last.op, FusedLoop) or last.op.inputs[0] is None:
        return False
    sequences = (each for call in others for each in call.results if STEPS in each.shape)
    return next(sequences, None) is None and all(each.call is last for each in network.outputs)


def request_for(
    inputs: Sequence[Tensor],
    firsts: Sequence[Tensor | float],
    time_dim: int,
    backend: str,
    keeps_state: bool,
    traced: tuple[int, ...],
) -> Request:
    """What a call on these tensors asks for."""
    real, device = state_dtype(inputs[0]), inputs[0].device
    kinds = [(step_shape(x, time_dim), real if x.is_floating_point() else x.dtype) for x in inputs]
    shapes = [tuple(each.shape) if isinstance(each, Tensor) else () for each in firsts]
    casts = device.type != "meta" and torch.is_autocast_enabled(device.type)
    autocast = torch.get_autocast_dtype(device.type) if casts else None
    types = StepTypes(tuple(kinds), tuple(shapes), device, autocast)
    return Request(types, backend, keeps_state, traced, torch.is_grad_enabled())


def run(
    neuron: Any,
    inputs: Sequence[Tensor],
    firsts: Sequence[Tensor | float],
    time_dim: int,
    keeps_state: bool,
    traced: tuple[int, ...],
) -> Outcome | str:
    """The neuron's step over all time, or else why it has to run in the reference loop."""
    x = inputs[0]
    if is_dynamo_compiling() or type(x) is not Tensor:
        trace, constants = _under_a_tracer(neuron, inputs, firsts, time_dim, keeps_state, traced)
    else:
        request = request_for(inputs, firsts, time_dim, neuron.backend, keeps_state, traced)
        trace, constants = trace_for(neuron, request)
    if trace.refusal:
        return trace.refusal
    real = x.dtype if trace.takes_any_dtype else state_dtype(x)
    given = [
        each.to(real) if each.dtype != real and each.is_floating_point() else each
        for each in inputs
    ]
    given = [each.transpose(0, 1) for each in given] if time_dim else given
    if torch.is_autocast_enabled(x.device.type):  # The trace holds the casts already.
        with torch.autocast(x.device.type, enabled=False):
            found = trace.function(given[0].shape[0], *given, *firsts, *constants)
    else:
        found = trace.function(given[0].shape[0], *given, *firsts, *constants)
    count = trace.outputs + len(traced)
    sequences = (
        [each.transpose(0, 1) for each in found[:count]] if time_dim else list(found[:count])
    )
    if (
        time_dim or trace.state_shapes is not None
    ) and x.is_contiguous():  # Callers may `view` them.
        sequences = [each.contiguous() for each in sequences]
    outputs = [
        each if each.dtype == x.dtype else each.to(x.dtype) for each in sequences[: trace.outputs]
    ]
    output = outputs[0] if len(outputs) == 1 else tuple(outputs)
    return Outcome(output, found[count:], sequences[trace.outputs :])


def _under_a_tracer(
    neuron: Any,
    inputs: Sequence[Tensor],
    firsts: Sequence[Tensor | float],
    time_dim: int,
    keeps_state: bool,
    traced: tuple[int, ...],
) -> tuple[Trace, list[Tensor]]:
    """Sizes may be symbols here. They are fixed only if no trace serves every size."""
    x, real = inputs[0], state_dtype(inputs[0])
    casts = torch.is_autocast_enabled(x.device.type)
    modes = (
        x.device,
        torch.get_autocast_dtype(x.device.type) if casts else None,
        keeps_state,
        torch.is_grad_enabled(),
    )
    dtypes = [real if each.is_floating_point() else each.dtype for each in inputs]
    about = id(neuron), *modes, _listed(traced), _listed(dtypes)
    shape = step_shape(x, time_dim)
    question = *about, f"{len(shape)}", ""
    trace = dynamo.ask("trace", *question)
    others = [*(step_shape(each, time_dim) for each in inputs[1:])]
    fitting = [*trace.fits, *(tuple(each.shape) for each in firsts if isinstance(each, Tensor))]
    serves = not trace.refusal and all(each == shape for each in others)
    serves = serves and all(broadcasts(each, shape) for each in fitting)
    if not serves or (trace.width and shape[-1] != trace.width):
        shapes = [
            shape,
            *others,
            *(each.shape if isinstance(each, Tensor) else () for each in firsts),
        ]
        question = *about, "", ";".join([_listed([int(n) for n in each]) for each in shapes])
        trace = dynamo.ask("trace", *question)
    return trace, [
        reduce(getattr, name.split("."), neuron) if name else dynamo.ask("constant", n, *question)
        for n, name in enumerate(trace.names)
    ]


def _listed(items: Sequence[Any]) -> str:
    return ",".join([f"{each}" for each in items])


def _answer(
    number: str, device: str, autocast: str, keeps_state: str, with_gradients: str, *rest: str
) -> Any:
    """`_under_a_tracer`'s question, which comes as text."""
    neuron, (traced, dtypes, rank, sizes) = NEURONS[int(number)], rest

    def numbers(text: str) -> tuple[int, ...]:
        return tuple(int(each) for each in text.split(",") if each)

    def dtype(text: str) -> Any:
        return getattr(torch, text, None)

    def found(shapes: Sequence[Shape]) -> tuple[Trace, list[Tensor]]:
        kinds = tuple(zip(shapes, map(dtype, dtypes.split(",")), strict=False))
        types = StepTypes(kinds, tuple(shapes[len(kinds) :]), torch.device(device), dtype(autocast))
        flags = keeps_state == "True", numbers(traced), with_gradients == "True"
        trace, constants = trace_for(neuron, Request(types, neuron.backend, *flags))
        if trace.refusal or trace.lasts:
            return trace, constants
        return Trace(f"the step of {type(neuron).__name__} reads state that cannot be guarded"), []

    if not rank:
        return found([numbers(each) for each in sizes.split(";")])
    for shape in _example_shapes(neuron, int(rank)):
        trace, constants = found([shape] * len(dtypes.split(",")) + [()] * len(neuron.states))
        if not trace.refusal and trace.state_shapes is None:
            return trace, constants
    return Trace("depends on the size"), []


def _example_shapes(neuron: nn.Module, rank: int) -> list[Shape]:
    """Small shapes of a step that the neuron's own tensors may fit, the likeliest first."""
    owned = [*neuron.parameters(), *neuron.buffers(), *vars(neuron).values()]
    shapes = [((1,) * rank + tuple(t.shape))[t.dim() :] for t in owned if isinstance(t, Tensor)]
    joined = tuple(map(max, zip(*shapes, strict=True))) if shapes else (1,) * rank
    return list(dict.fromkeys([joined, *shapes, (1,) * rank]))


NEURONS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # By id.
_ANSWERS: dict[str, Callable[..., Any]] = {
    "trace": lambda *question: _answer(*question)[0],
    "constant": lambda index, *question: _answer(*question)[1][int(index)],
}
dynamo.ANSWERS.update(_ANSWERS)
