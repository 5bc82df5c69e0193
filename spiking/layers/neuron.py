"""The base of all neurons and filters: a step function, scanned over time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from spiking import checks
from spiking.compat import exported  # noqa: F401
from spiking.kernels import backends
from spiking.kernels.capture import compiled
from spiking.kernels.codegen import programs
from spiking.kernels.runtime import run
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.kernels.runtime.reference import Outcome
from spiking.layers.state import StatefulLayer

Initial = dict[str, Tensor | float]


class Unrolled(NamedTuple):
    output: Tensor
    state: dict[str, Tensor]  # After the last step.
    traces: dict[str, Tensor]  # After every step, in the shape of the input.


class Neuron(StatefulLayer):
    """Subclass it, name your `states` with their values at rest, and write `step`.

    It takes `[T, ...]`, or `[B, T, ...]` with `batch_first`, and returns the same shape and dtype.
    """

    states: Mapping[str, Any] = {}
    fires = True  # Whether `record` counts its output as spikes.
    _membranes: list[Tensor] | None = None  # While `record` wants them.
    _inner = ""  # The name of the neuron that this one repeats the step of, if any.
    _shown: tuple[int, ...] = ()  # States whose traces a call returns too, as a peer's layer would.

    def __init__(self, *, batch_first: bool = False, backend: str = "auto") -> None:
        super().__init__()
        self.batch_first = batch_first
        self.backend = backends.check_name(backend)
        compiled.NEURONS[id(self)] = self

    def step(self, x: Tensor, *states: Tensor) -> Any:
        """From one time step of input and the states: the output, and then the new states."""
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, x, *states)")

    def unroll(
        self, x: Tensor, state: Mapping[str, Tensor] | None = None, *, traces: Iterable[str] = ()
    ) -> Unrolled:
        """A call from `state`, or from rest, that also gives the last state and any `traces`."""
        names, wanted = (
            list(self.states),
            list(dict.fromkeys([traces] if isinstance(traces, str) else traces)),
        )
        for name in (*(state or ()), *wanted):
            checks.choice("a state", name, names)
        found = self._scan(x, state or {}, True, tuple([names.index(name) for name in wanted]))
        final = dict(zip(names, found.states, strict=False))
        return Unrolled(found.output, final, dict(zip(wanted, found.traces, strict=True)))

    @property
    def _membrane(self) -> int | None:
        """The place among the states of the one that `record` keeps."""
        return list(self.states).index("v") if "v" in self.states else 0 if self.states else None

    def _advance(self, x: Tensor, state: Sequence[Any], carries: bool) -> tuple[Any, Any]:
        output, state, traces = self._advance_from(x, state, self._shown, carries)
        return (output, *traces) if traces else output, state

    def _advance_from(
        self, x: Tensor, state: Sequence[Any], shown: tuple[int, ...], carries: bool = True
    ) -> Outcome:
        """With the traces that are `shown`. It also leaves the one that `record` wants."""
        membrane = None if self._membranes is None else self._membrane
        given = dict(zip(self.states, state, strict=False)) if state else {}
        if membrane is None or self._membranes is None:
            return self._scan(x, given, carries, shown)
        traced = shown if membrane in shown else (*shown, membrane)
        found = self._scan(x, given, carries, traced)
        self._membranes[:] = [found.traces[traced.index(membrane)]]
        return Outcome(found.output, found.states, found.traces[: len(shown)])

    def _scan(
        self, x: Tensor, state: Mapping[str, Tensor], keeps_state: bool, traced: tuple[int, ...]
    ) -> Outcome:
        time_dim = int(self.batch_first)
        initial = self._initial(x, state)
        fused = self._fused(x, initial)
        if fused is None:
            return compiled.in_a_loop(self, x, list(initial.values()), time_dim, traced)
        scan = fused[0].keeping(keeps_state, traced)
        return run.run(scan, x, fused[1], max(1, len(initial)))

    def _initial(self, x: Tensor, state: Mapping[str, Tensor]) -> Initial:
        time_dim = int(self.batch_first)
        run.check_input(x, time_dim)
        if not isinstance(rest := self.states, dict):
            raise TypeError(f"states must be a dict of names and values at rest; got {rest!r}")
        return {
            name: run.per_step(name, value, x, time_dim)
            if isinstance(value, Tensor)
            else checks.number(f"state {name}", value)
            for name, value in {**rest, **state}.items()
        }

    def _fused(self, x: Tensor, initial: Initial) -> tuple[Scan, Tensors] | None:
        return compiled.fused(self, x, initial, int(self.batch_first), self.backend)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {n: v for n, v in state.items() if n not in ("_traces", "_membranes", "_settled")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        compiled.NEURONS[id(self)] = self


class BuiltIn(Neuron):
    """A neuron whose kernels were generated ahead of time, unless its step has been changed."""

    _settled: Scan | None = None  # The plain call, while no attribute changes.
    _generated_from: ClassVar[Any]  # Its `step`, as it was defined.
    _is_ours: ClassVar[bool]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._is_ours = cls.__module__.startswith("spiking.layers.")
        if cls._is_ours and "step" in vars(cls):
            cls._generated_from = cls.step

    def _prebuilt(self, x: Tensor, initial: Initial) -> tuple[Scan, Tensors] | None:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        if not is_dynamo_compiling():
            scan, kind = self._settled, type(self)
            if scan is not None and kind.step is kind._generated_from:
                return run.outputs(scan, x)[0]
        return super().forward(x)

    def _step_is_ours(self) -> bool:
        kind = type(self)
        return kind.step is kind._generated_from and "step" not in self.__dict__

    def _fused(self, x: Tensor, initial: Initial) -> tuple[Scan, Tensors] | None:
        prebuilt = self._prebuilt(x, initial) if self._step_is_ours() else None
        if prebuilt is None:
            return super()._fused(x, initial)
        # A subclass's properties may change without any attribute doing so.
        plain = self._is_ours and self._memory is None and self._membranes is None
        plain = plain and self._habits is None
        if plain and not prebuilt[1] and not torch.compiler.is_compiling():
            self.__dict__["_settled"] = prebuilt[0]
        return prebuilt

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__.pop("_settled", None)
        super().__setattr__(name, value)


def kernel_source(neuron: Neuron, x: Tensor, backend: str = "cpu") -> str:
    """The code that is generated from the step of `neuron`, for input like `x`."""
    checks.choice("backend", backend, ("cpu", "triton", "cupy"))
    initial = neuron._initial(x, {})
    if neuron._inner:
        return kernel_source(getattr(neuron, neuron._inner), x, backend)
    prebuilt = (
        isinstance(neuron, BuiltIn) and neuron._step_is_ours() and neuron._prebuilt(x, initial)
    )
    if prebuilt:
        key = prebuilt[0].step
    else:
        step = compiled.for_input(neuron, x, int(neuron.batch_first))[0]
        if step.refusal:
            backends.refuse(backend, step.refusal)
        key = step.key
    return programs.find(key).triton if backend == "triton" else programs.find(key).cpp
