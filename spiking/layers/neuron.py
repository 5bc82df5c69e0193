"""The base of all neurons and filters: a step function, scanned over time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from spiking import checks
from spiking.compat import exported  # noqa: F401  # It registers the ops of stored programs.
from spiking.kernels import backends
from spiking.kernels.capture import traces
from spiking.kernels.capture.step import own_state_shapes, step_results
from spiking.kernels.codegen import programs
from spiking.kernels.runtime import reference, run
from spiking.kernels.runtime.plan import Scan, Tensors
from spiking.kernels.runtime.reference import Outcome
from spiking.kernels.tensors.plain import in_new_thread, is_recording, transform_over
from spiking.kernels.tensors.shapes import state_dtype
from spiking.layers.state import Inputs, StatefulLayer

Initial = dict[str, Tensor | float]


class Unrolled(NamedTuple):
    """What `Neuron.unroll` returns."""

    output: Any  # A tensor, or a tuple of them if the step has several outputs.
    state: dict[str, Tensor]  # After the last step.
    traces: dict[str, Tensor]  # After every step, with a time axis as the input has it.


class Neuron(StatefulLayer):
    """The base class for a neuron of your own: name its `states`, and write one time `step`.

    spiking traces the step and its gradient, and runs them over all time steps in fused kernels.

    Args:
        batch_first: Whether inputs are `[B, T, ...]` rather than `[T, ...]`.
        backend: Which kernels run. With `"reference"`, `step` is called in a Python loop.

    Attributes:
        states: The name of each hidden state, with its value at rest.
        fires: Whether `record` counts the first output as spikes.

    Shapes:
        A call takes one sequence for each input of `step`, all of the same length. It returns a
        sequence in the first input's dtype, or a tuple of them if `step` has several outputs.

    Example:
        >>> class Leaky(spiking.Neuron):
        ...     states = {"v": 0.0}
        ...     fire = spiking.surrogate.ATan()
        ...
        ...     def step(self, x, v):
        ...         v = 0.9 * v + x
        ...         spike = self.fire(v - 1)
        ...         return spike, v - spike
        >>> Leaky()(torch.ones(100, 32, 8)).shape
        torch.Size([100, 32, 8])
    """

    states: Mapping[str, Any] = {}
    fires = True
    _membranes: list[Tensor] | None = None  # While `record` wants them.
    _looped = False  # While `record` counts the work of the layers inside its step.
    _shown: tuple[int, ...] = ()  # States whose traces a call returns too, as a peer's layer would.

    def __init__(self, *, batch_first: bool = False, backend: str = "auto") -> None:
        super().__init__()
        self.batch_first = batch_first
        self.backend = backends.check_name(backend)
        traces.NEURONS[id(self)] = self

    def step(self, x: Tensor, *states: Tensor) -> Any:
        """From one time step of each input and then the states, the outputs and the new states."""
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, x, *states)")

    def unroll(
        self, x: Inputs, state: Mapping[str, Tensor] | None = None, *, traces: Iterable[str] = ()
    ) -> Unrolled:
        """A call from `state`, or from rest, that also gives the last state and any `traces`.

        `x` is a tuple if the step has several inputs. `traces` names the states whose values after
        every step are wanted. All that it returns is differentiable.
        """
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

    def _advance(self, x: Inputs, state: Sequence[Any], carries: bool) -> tuple[Any, Any]:
        output, state, traces = self._advance_from(x, state, self._shown, carries)
        return (output, *traces) if traces else output, state

    def _advance_from(
        self, x: Inputs, state: Sequence[Any], shown: tuple[int, ...], carries: bool = True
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
        self, x: Inputs, state: Mapping[str, Tensor], keeps_state: bool, traced: tuple[int, ...]
    ) -> Outcome:
        inputs, time_dim = self._checked_inputs(x), int(self.batch_first)
        firsts = list(self._initial(inputs[0], state).values())
        if (
            backends.check_name(self.backend) == "reference"
            or self._looped
            or not inputs[0].numel()
        ):
            return self._in_a_loop(inputs, firsts, traced)
        if not is_dynamo_compiling() and (is_recording() or self._is_transformed(inputs)):
            return self._in_a_loop(inputs, firsts, traced)
        found = traces.run(self, inputs, firsts, time_dim, keeps_state, traced)
        if not isinstance(found, str):
            return found
        if self.backend != "auto":  # A mistake in the step is more worth knowing.
            self._in_a_loop([each.narrow(time_dim, 0, 1) for each in inputs], firsts, ())
        backends.refuse(self.backend, found)
        return self._in_a_loop(inputs, firsts, traced)

    def _is_transformed(self, inputs: Sequence[Tensor]) -> bool:
        """Any tensor that the step reads may have a tangent, so `auto` takes no chance."""
        cause = transform_over(None if self.backend == "auto" else [*inputs, *self.parameters()])
        if cause:
            backends.refuse(self.backend, cause)
        return bool(cause)

    def _one_step(self, *given: Tensor) -> Sequence[Tensor | float]:
        # Copies, since `v += x` must reach neither the caller's tensors nor earlier steps'.
        returned = self.step(*[each.clone() for each in given])
        return step_results(returned, type(self).__name__, list(self.states))

    def _in_a_loop(
        self, inputs: Sequence[Tensor], firsts: Sequence[Tensor | float], traced: Sequence[int]
    ) -> Outcome:
        time_dim = int(self.batch_first)
        given = self._one_step, inputs, firsts, time_dim, traced
        if is_dynamo_compiling() or transform_over():
            return reference.loop(*given)
        drawn = None if is_recording() else _random_state(inputs[0].device)
        try:
            return reference.loop(*given)
        except (RuntimeError, ValueError, IndexError):
            # Perhaps the states need shapes of their own. If not, the error is the step's.
            types = traces.request_for(inputs, firsts, time_dim, "reference", False, ()).types
            if (shapes := in_new_thread(own_state_shapes, self, types)) is None:
                raise
        if drawn is not None:
            _set_random_state(drawn, inputs[0].device)
        return reference.loop(*given, shapes)

    def _checked_inputs(self, x: Inputs) -> Sequence[Tensor]:
        inputs, time_dim = x if isinstance(x, tuple) else (x,), int(self.batch_first)
        run.check_input(inputs[0], time_dim)
        for other in inputs[1:]:
            if not isinstance(other, Tensor):
                raise TypeError(f"Every input must be a tensor; got {type(other).__name__}")
            if other.shape[time_dim : time_dim + 1] != inputs[0].shape[time_dim : time_dim + 1]:
                shapes = " and ".join(f"{tuple(each.shape)}" for each in inputs)
                raise ValueError(f"All inputs must have the same number of steps; got {shapes}")
        return inputs

    def _initial(self, x: Tensor, state: Mapping[str, Tensor]) -> Initial:
        if not isinstance(rest := self.states, dict):
            raise TypeError(f"states must be a dict of names and values at rest; got {rest!r}")
        return {
            name: value.to(x.device, state_dtype(x))
            if isinstance(value, Tensor)
            else checks.number(f"state {name}", value)
            for name, value in {**rest, **state}.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {
            n: v
            for n, v in state.items()
            if n not in ("_traces", "_membranes", "_looped", "_settled")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        traces.NEURONS[id(self)] = self


def _random_state(device: torch.device) -> Tensor | None:
    if device.type == "cpu":
        return torch.get_rng_state()
    usable = device.type == "cuda" and not backends.is_capturing(device)
    return torch.cuda.get_rng_state(device) if usable else None


def _set_random_state(state: Tensor, device: torch.device) -> None:
    torch.set_rng_state(state) if device.type == "cpu" else torch.cuda.set_rng_state(state, device)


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

    def forward(self, x: Tensor, *more: Tensor) -> Any:
        if not more and not is_dynamo_compiling():
            scan, kind = self._settled, type(self)
            if scan is not None and kind.step is kind._generated_from:
                return run.outputs(scan, x)[0]
        return super().forward(x, *more)

    def _step_is_ours(self) -> bool:
        kind = type(self)
        return kind.step is kind._generated_from and "step" not in self.__dict__

    def _scan(
        self, x: Inputs, state: Mapping[str, Tensor], keeps_state: bool, traced: tuple[int, ...]
    ) -> Outcome:
        prebuilt = None
        if self._step_is_ours() and not isinstance(x, tuple):
            run.check_input(x, int(self.batch_first))
            prebuilt = self._prebuilt(x, initial := self._initial(x, state))
        if prebuilt is None or isinstance(x, tuple):
            return super()._scan(x, state, keeps_state, traced)
        # A subclass's properties may change without any attribute doing so.
        plain = self._is_ours and self._memory is None and self._membranes is None
        plain = plain and self._habits is None and not prebuilt[1] and not state
        if plain and not torch.compiler.is_compiling() and not is_recording():
            self.__dict__["_settled"] = prebuilt[0]
        return run.run(prebuilt[0].keeping(keeps_state, traced), x, prebuilt[1], len(initial))

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__.pop("_settled", None)
        super().__setattr__(name, value)


def kernel_source(neuron: Neuron, x: Inputs, backend: str = "cpu") -> str:
    """The code that is generated from a neuron's step.

    Args:
        neuron: Any `Neuron`.
        x: An input as the neuron takes it, or a tuple of them. Only shapes and dtypes matter.
        backend: `"cpu"` or `"cupy"` for C++, and `"triton"` for Triton.

    Example:
        >>> "void step(" in spiking.kernel_source(spiking.ALIF(), torch.ones(5, 8))
        True
    """
    checks.choice("backend", backend, ("cpu", "triton", "cupy"))
    inputs, prebuilt = neuron._checked_inputs(x), None
    initial = neuron._initial(inputs[0], {})
    if isinstance(neuron, BuiltIn) and neuron._step_is_ours():
        prebuilt = neuron._prebuilt(inputs[0], initial)
    if prebuilt:
        keys = [prebuilt[0].step]
    else:
        firsts, time_dim = list(initial.values()), int(neuron.batch_first)
        trace, _ = traces.trace_for(
            neuron, traces.request_for(inputs, firsts, time_dim, backend, False, ())
        )
        if trace.refusal:
            backends.refuse(backend, trace.refusal)
        keys = [each.key for each in trace.kernels]
    language = {"cpu": "cpp", "cupy": "cuda", "triton": "triton"}[backend]
    return "\n".join(getattr(programs.find(key), language) for key in keys)
