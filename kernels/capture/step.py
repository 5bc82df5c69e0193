"""Records one step of a neuron, and makes a loop of it."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from spiking.kernels.capture import normal_forms
from spiking.kernels.capture.guard import Guard, undo
from spiking.kernels.capture.memory import type_of
from spiking.kernels.capture.tape import Tape
from spiking.kernels.ir.loop import Loop
from spiking.kernels.ir.network import Network, Origin, Refusal, Shape, Value, replaced
from spiking.kernels.ir.primitives import CustomGradient, aten, broadcast_like
from spiking.kernels.runtime.reference import default_shape
from spiking.kernels.tensors.shapes import broadcasts

# A step that names one of these may do something else when there are no gradients.
_ABOUT_GRADIENTS = {"requires_grad", "is_grad_enabled", "grad_fn", "is_leaf"}
_ABOUT_GRADIENTS |= {"is_inference_mode_enabled", "is_inference", "needs_input_grad"}
_MOST_ROUNDS = 4  # Of letting the states' shapes settle.


class StepTypes(NamedTuple):
    """The shape and dtype of one step of each input, and the shape of each first state."""

    inputs: tuple[tuple[Shape, torch.dtype], ...]
    firsts: tuple[Shape, ...]
    device: torch.device
    autocast: torch.dtype | None

    @property
    def shape(self) -> Shape:
        return default_shape([shape for shape, _ in self.inputs])


class RecordedStep(NamedTuple):
    """The loop's constants are the guard's tensors at `leaves`. Without a loop, it says why."""

    guard: Guard
    loop: Loop | None = None
    leaves: Sequence[int | Tensor] = ()  # A tensor that the guard has not found stands for itself.
    refusal: str = ""
    vouched: bool = True  # Whether the guard covers all that the step read.
    reads_shapes: bool = False
    about_gradients: bool = False


def step_results(returned: Any, name: str, states: Sequence[str]) -> Sequence[Tensor | float]:
    """What a step has returned, as a sequence. It raises unless those are outputs and states."""
    results = returned if isinstance(returned, (tuple, list)) else (returned,)
    if len(results) <= len(states):
        raise ValueError(
            f"{name}.step must return {1 + len(states)} values or more, the outputs and then the"
            f" states ({', '.join(states) or 'none'}); it returned {len(results)}"
        )
    for each in results:
        if not isinstance(each, (Tensor, float, Real)):
            raise TypeError(f"{name}.step must return tensors; got {type(each).__name__}")
    return results


def record_step(neuron: Any, types: StepTypes, with_gradients: bool) -> RecordedStep:
    """Call it in a thread without any of torch's modes. It leaves the neuron as it was."""
    shapes = [types.shape] * len(types.firsts)
    step = _recorded(neuron, types, shapes, True, True)
    if step.loop is None and (own := own_state_shapes(neuron, types)):
        step = _recorded(neuron, types, shapes := own, True, True)
    if step.loop is None or not step.about_gradients:
        return step
    # In the loop, the states have gradients only from some step on, so both ways must agree.
    other = _recorded(neuron, types, shapes, with_gradients, False)
    if other.loop and _without_gradients(other.loop.body) == _without_gradients(step.loop.body):
        return step
    cause = "computes something else for tensors that have no gradient"
    return (
        step._replace(loop=None, refusal=f"{cause} at {_definition(neuron)}")
        if with_gradients
        else other
    )


def own_state_shapes(neuron: Any, types: StepTypes) -> list[Shape] | None:
    """For states that cannot have the input's shape: the shapes that the step gives them.

    They start as their first values are, and must keep the batch as their first axis.
    """
    shapes, batch = list(types.firsts), types.shape[:1] if len(types.shape) > 1 else ()
    for _ in range(_MOST_ROUNDS):
        tape, given, _ = _tape_with_inputs(neuron, types, shapes, False)
        try:
            with _Widening():
                results = _run(tape, neuron, types, given)[::-1][: len(shapes)][::-1]
        except Exception:
            return None
        finally:
            undo(Guard(tape.observer.reads, (), False).changes, tape.observer.reads)
        found = [tuple(each.shape) if isinstance(each, Tensor) else () for each in results]
        found = [
            each if each[:1] == batch or not broadcasts(each, types.shape) else types.shape
            for each in found
        ]
        if found == shapes:
            usual = all(each == types.shape for each in shapes)
            fits = all(each[: len(batch)] == batch for each in shapes)
            return (
                shapes
                if fits and not usual and all(map(broadcasts, types.firsts, shapes))
                else None
            )
        shapes = found
    return None


class _Widening(TorchFunctionMode):
    """Lets a state that is still one number enter a product, so that its result has a shape."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("linear", "matmul", "__matmul__") and args[0].dim() == 0:
            args = args[0].expand(args[1].shape[-1 if name == "linear" else 0]), *args[1:]
        return func(*args, **kwargs or {})


def _tape_with_inputs(
    neuron: Any, types: StepTypes, shapes: Sequence[Shape], learning: bool
) -> tuple[Tape, list[Tensor], list[Value]]:
    tape, given, values = Tape(neuron, (), dry=True), [], []
    kinds = [*types.inputs, *((shape, types.inputs[0][1]) for shape in shapes)]
    for shape, dtype in kinds:
        flows = learning and dtype.is_floating_point
        # A clone, since a leaf that has a gradient could not be changed in place.
        given.append(
            torch.zeros(shape, dtype=dtype, device=types.device, requires_grad=flows).clone()
        )
        values.append(type_of(given[-1], flows))
        tape.memories.add(given[-1], values[-1])
    return tape, given, values


def _run(tape: Tape, neuron: Any, types: StepTypes, given: Sequence[Tensor]) -> Sequence[Any]:
    names = list(neuron.states)
    tape.observer.note_attributes({"step"})
    with torch.autocast(types.device.type, types.autocast, types.autocast is not None):
        return step_results(tape.run(neuron.step, *given), type(neuron).__name__, names)


def _recorded(
    neuron: Any, types: StepTypes, shapes: Sequence[Shape], with_gradients: bool, learning: bool
) -> RecordedStep:
    tape, given, inputs = _tape_with_inputs(neuron, types, shapes, learning)
    loop, cause = None, ""
    try:
        with torch.set_grad_enabled(with_gradients):
            results = _run(tape, neuron, types, given)
        loop = _loop_of(tape, inputs, len(types.inputs), results, types.shape)
        for state, name in zip(loop.states, neuron.states, strict=True):
            state.name = name
    except Refusal as refusal:
        cause = str(refusal)
    except Exception as error:  # The reference will meet it too, if the fault is the step's own.
        cause = f"could not be traced ({type(error).__name__}: {error})"
    reads = tape.observer.reads
    guard = Guard(reads, (), False)
    undo(guard.changes, reads)
    if changed := ", ".join(dict.fromkeys(map(str, guard.changes))):
        cause = cause or f"changes {changed} as it runs at {_definition(neuron)}"
    if "changes a NumPy array" in guard.doubts:
        cause = cause or f"changes a NumPy array as it runs at {_definition(neuron)}"
    places = {id(tensor): index for index, tensor in enumerate(guard.before.tensors)}
    guard.forget_tensors()
    if cause or tape.refusal or loop is None:
        return RecordedStep(guard, refusal=cause or str(tape.refusal))
    tensors = {value: tape.leaves[value].leaf for value in (*loop.constants, *tape.fixed)}
    found = {value: places.get(id(tensor), tensor) for value, tensor in tensors.items()}
    for value in tape.fixed:
        if isinstance(index := found[value], int):
            guard.fix_value(index, tape.first_values[value])
    vouched = not guard.doubts and all(isinstance(each, int) for each in found.values())
    leaves: list[Any] = [found[each] for each in loop.constants]
    about_gradients = not tape.observer.own_names.keys().isdisjoint(_ABOUT_GRADIENTS)
    return RecordedStep(guard, loop, leaves, "", vouched, tape.reads_shapes, about_gradients)


def _loop_of(
    tape: Tape, given: Sequence[Value], count: int, results: Sequence[Any], shape: Shape
) -> Loop:
    """Each result gets its dtype and its shape as the reference gives them."""
    inputs, states = given[:count], given[count:]
    real, outputs = inputs[0].like(shape), len(results) - len(states)
    widest = next((each for each in given if each.shape == shape), None)
    fitted = []
    for index, result in enumerate(results):
        is_tensor = isinstance(result, Tensor)
        value = tape.value(result) if is_tensor else tape.filled(real.like(()), float(result))
        value = normal_forms.cast(tape.emit, value, real.like(value.shape))
        like = states[index - outputs] if index >= outputs else value
        if index < outputs and (not is_tensor or outputs == 1) and broadcasts(value.shape, shape):
            like = widest or value
        if not broadcasts(value.shape, like.shape):
            raise ValueError(f"a state of shape {value.shape} does not broadcast to {like.shape}")
        # It follows the state only if it has to, since that ties the two into a cycle.
        like = value if value.shape == like.shape and _varies(value, given) else like
        fitted.append(
            tape.emit(broadcast_like, [value, like], [value.like(like.shape, fill=None)])[0]
        )
    body = Network([], tape.calls, fitted)
    used = {each for call in body.calls for each in call.operands}
    constants = [each for each in tape.leaves if each in used]
    updates = dict(zip(states, fitted[outputs:], strict=True))
    return Loop.of(body.calls, inputs, updates, constants, fitted[:outputs]).verify()


def _varies(value: Value, given: Sequence[Value]) -> bool:
    waiting, seen = [value], set[Value]()
    while waiting:
        if (each := waiting.pop()) in given:
            return True
        if each not in seen and each.call:
            seen.add(each)
            waiting += each.call.operands
    return False


def with_sizes(loop: Loop) -> Loop:
    """The loop for one size alone, in which a constant's shape depends on no state."""
    constant = set(loop.constants)
    for call in loop.body.calls:
        if (
            call.op is broadcast_like
            and call.args[0] in constant
            and call.results[0] not in loop.body.outputs
        ):
            call.op, call.args = aten.expand.default, (call.args[0], list(call.results[0].shape))
        if constant.issuperset(call.operands) and not call.draws:
            constant.update(call.results)
    return Loop(
        Network(loop.body.inputs, loop.body.calls, loop.body.outputs),
        loop.input_count,
        loop.state_count,
    )


def _without_gradients(network: Network) -> Any:
    """What it computes, leaving out all that only concerns gradients."""

    def follow(network: Network, inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip(network.inputs, inputs, strict=True))
        for call in network.calls:
            args = replaced(call.args, known.__getitem__)
            if isinstance(call.op, CustomGradient):
                made = follow(call.op.forward, args)
            elif call.name in ("detach", "with_gradient_of"):
                made = [args[0]]
            else:
                text = f"{call.op} {args} {call.kwargs}"
                made = [f"#{hash((text, n))}" for n in range(len(call.results))]
            known.update(zip(call.results, made, strict=False))
        return [known[each] for each in network.outputs]

    return follow(network, [f"input {n}" for n in range(len(network.inputs))])


def _definition(neuron: Any) -> Origin:
    code = getattr(neuron.step, "__code__", None)
    return Origin(code.co_filename, code.co_firstlineno) if code else Origin()
