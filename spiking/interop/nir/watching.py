"""Runs a copy of a model under the tracer, and checks what that found on other values."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from spiking.interop.copying import copied
from spiking.interop.nir import expressions
from spiking.interop.nir.expressions import Expression, Refused, Roller, Source, Step
from spiking.interop.nir.network import Cycle
from spiking.interop.nir.tracing import Signal, Tracer
from spiking.layers.connections import SpikeConv2d, SpikeLinear
from spiking.layers.delays import DelayedLinear
from spiking.layers.neuron import Neuron

Layer = Neuron | DelayedLinear
Output = tuple[Expression, expressions.Shape]
_FEWEST_STEPS = 8


def trace(model: nn.Module, example: Tensor) -> list[Output]:
    """A model whose nodes all take single steps may take one itself, or have its own loop."""
    modes = {each.step_mode for each in model.modules() if getattr(each, "_habits", None)}
    if modes != {"s"}:
        return _trace(model, example, False)
    try:
        return _trace(model, torch.cat([example] * -(-_FEWEST_STEPS // len(example))), True)
    except (ValueError, RuntimeError) as error:
        try:
            return _trace(model, example, False)
        except (ValueError, RuntimeError):
            raise error from None


def _trace(model: nn.Module, example: Tensor, stepwise: bool) -> list[Output]:
    twin, *others = (_prepared(model) for _ in range(3))
    with torch.inference_mode():
        tracer = Tracer(x := example.clone())
        watcher = _Watcher(tracer)
        with _hooked(twin, watcher.before, watcher.after), tracer:
            outputs = _call(twin, x, stepwise)
        signals = [tracer.signal(each) for each in outputs]
        if not signals or any(not each or each.single for each in signals):
            raise ValueError(
                "The model must return sequences that follow from its input, with a step for each"
                " of the input's. In a loop of your own, collect them with torch.stack."
            )
        complaint = ""
        for late, other in enumerate(others):
            roll = Roller(tracer.steps, bool(late))
            try:
                rolled = [roll(each.expression) for each in signals if each]
            except RecursionError:
                raise ValueError(expressions.TOO_LONG) from None
            own = zip(rolled, signals, strict=True)
            if not (complaint := _check(other, example, stepwise, watcher, roll, [*own])):
                return [(one, tuple(y.shape[2:])) for one, y in zip(rolled, outputs, strict=True)]
    raise ValueError(
        f"{complaint} is not the same function of the input at every step, or is computed outside"
        " torch. NIR starts from rest, and has the same weights throughout."
    )


def _prepared(model: nn.Module) -> nn.Module:
    twin = copied(model).eval()
    for each in twin.modules():
        if isinstance(each, Layer | SpikeLinear | SpikeConv2d):
            each.backend = "reference"
        if isinstance(each, Cycle):
            each.forward = each.layer_by_layer  # type: ignore[method-assign, assignment]
        if getattr(each, "_habits", None):
            each._habits.reset(each)  # type: ignore[union-attr,operator]
    return twin


def _call(model: nn.Module, x: Tensor, stepwise: bool) -> list[Tensor]:
    if not stepwise:
        return [each for each in pytree.tree_leaves(model(x)) if isinstance(each, Tensor)]
    steps = [_call(model, step, False) for step in x.unbind()]
    return [torch.stack(each) for each in zip(*steps, strict=True)]


@contextmanager
def _hooked(
    model: nn.Module, before: Callable[..., Any], after: Callable[..., Any]
) -> Iterator[None]:
    """The user's own hooks stay outside these, so what they do is traced."""
    with ExitStack() as hooks:
        for path, module in model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                name = f"{path or 'model'} ({type(module).__name__})"
                hooks.enter_context(module.register_forward_pre_hook(partial(before, name)))
                hooks.enter_context(
                    module.register_forward_hook(partial(after, name), prepend=True)
                )
        yield


def _is_layer(module: nn.Module) -> bool:
    return isinstance(module, Layer) and not isinstance(module, Cycle)


class _Watcher:
    """Makes each of our layers a source, and lists their calls."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self._looped = tracer, dict[nn.Module, Source]()
        self._open: nn.Module | None = None
        self._continues = False
        self.calls: list[tuple[Source, int | None]] = []  # Each with its axis of time, if any.

    def before(self, name: str, module: Any, _: Any) -> None:
        self.tracer.inside.append(name)
        if self._open is None and _is_layer(module):
            habits, memory = module._habits, module._memory
            carried = (
                habits and habits.left_over and not (habits.forgets and module.step_mode == "m")
            )
            self._continues = bool(carried or (memory and memory.state))
            self._open, self.tracer.paused = module, True

    def after(self, name: str, module: Any, inputs: Any, output: Any) -> None:
        self.tracer.inside.pop()
        if module is not self._open:
            return
        self._open, self.tracer.paused = None, False
        y, *others = pytree.tree_leaves(output)
        if len(inputs) != 1 or "forward" in vars(module):
            raise ValueError(f"{name} must get one input, by position, in its own forward.")
        self.tracer.mark(y, self._signal(name, module, inputs[0], y))
        for other in others:
            self.tracer.mark(other, Signal(Refused(f"NIR cannot give the states of {name}.")))

    def _signal(self, name: str, layer: Any, x: Tensor, y: Tensor) -> Signal:
        tracer, signal = self.tracer, self.tracer.signal(x)
        time, axes = int(layer.batch_first), 1 if layer._habits and layer.step_mode == "s" else 2
        source = Source(name, layer, tuple(x.shape[axes:]), tuple(y.shape[axes:]))
        expression = (
            signal.expression if signal else Refused(f"{name} does not follow from the input.")
        )
        if axes == 2 and (x.shape[time] > 1 or (signal and not signal.single)):
            self.calls.append((source, time))
            if (
                signal
                and not isinstance(expression, Refused)
                and (signal.single or self._continues or not tracer.has_time_at(x, signal, time))
            ):
                expression = Refused(f"{name} must get all time steps once; got {[*x.shape]}.")
            source.input = expression
            return Signal(source, False, bool(signal and signal.swapped))
        source = self._looped.setdefault(layer, source)
        self.calls.append((source, None))
        has_state = getattr(layer, "states", True)
        if has_state and self._continues != (source.calls > 0):
            raise ValueError(f"{name} must go on from step to step, as inside spiking.stateful.")
        source.calls += 1
        whole = source.calls == tracer.steps and (
            not signal or signal.single or isinstance(expression, Refused)
        )
        source.input = expression if whole else Refused(f"{name} must be called once in each step.")
        return Signal(Step(source, source.calls - 1), True)


def _check(
    model: nn.Module,
    example: Tensor,
    stepwise: bool,
    watcher: _Watcher,
    roll: Roller,
    outputs: list[tuple[Expression, Any]],
) -> str:
    """Names what the expressions get wrong, if anything, on another input.

    Every layer's output is random here, so that silent neurons hide nothing, and no rounding can
    move a spike.
    """
    tracer, generator = watcher.tracer, torch.Generator().manual_seed(0)
    given, made, calls = defaultdict(list), defaultdict(list), iter(watcher.calls)
    batch, inside = example.shape[1 - tracer.time], list[nn.Module]()

    def as_sequence(x: Tensor, time: int | None) -> Tensor:
        x = x[None] if time is None else x.movedim(time, 0)
        return x.reshape(len(x), batch, -1).clone()

    def before(_: str, module: nn.Module, __: Any) -> None:
        inside.extend([module] * _is_layer(module))

    def after(_: str, module: nn.Module, inputs: Any, output: Any) -> Any:
        if not _is_layer(module) or (inside.pop() and inside):
            return None
        (y, *others), layout = pytree.tree_flatten(output)
        y = (torch.rand(y.shape, generator=generator) < 0.5).to(y)
        source, time = next(calls, (None, None))
        if source in roll.sources:
            given[source].append(as_sequence(inputs[0], time))
            made[source].append(as_sequence(y, time))
        return pytree.tree_unflatten([y, *others], layout)

    x = torch.randn(example.shape, generator=generator).to(example) * example.abs().max().clamp(
        min=1
    )
    known: dict[Expression, Tensor] = {roll(tracer.input): as_sequence(x, tracer.time)}
    with _hooked(model, before, after):
        found = _call(model, x, stepwise)
    known |= {roll.sources[source]: torch.cat(parts) for source, parts in made.items()}
    pairs = [(f"The input of {s.name}", roll.sources[s].input, torch.cat(given[s])) for s in given]
    for (expression, signal), y in zip(outputs, found, strict=True):
        pairs.append(("The output", expression, as_sequence(y, tracer.time ^ signal.swapped)))
    tolerance = torch.finfo(example.dtype).eps ** 0.5
    for name, own, expected in pairs:
        assert own is not None
        gap = (expressions.evaluate(own, known) - expected).abs().max()
        if not gap <= tolerance * expected.abs().max():
            return name
    return ""
