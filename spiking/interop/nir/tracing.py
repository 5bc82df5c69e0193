"""Follows a model's input through torch's operations, as far as NIR can say the same.

Weights are the tensors that the operations really get, so pruning, quantising and parametrising
need no rules. Our layers with a state are not looked into.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from spiking.interop.nir.expressions import (
    Expression,
    Refused,
    Scaled,
    Shape,
    Source,
    Stacked,
    Step,
    Sum,
    Weighted,
)

_RESHAPES = "view reshape _unsafe_view view_as reshape_as flatten unflatten squeeze unsqueeze alias"
_RESHAPES += " clone contiguous detach to _to_copy type_as expand expand_as select slice"
_ON_IMAGES = "conv", "avg_pool", "max_pool", "adaptive_avg_pool", "adaptive_max_pool", "upsample_"
_PIECES = "select unbind slice narrow split chunk"
_CONSTANTS = "zeros_like ones_like full_like new_zeros new_ones new_full"
_SCALARS = "item", "_local_scalar_dense", "is_nonzero", "equal", "allclose"


class Signal(NamedTuple):
    expression: Expression
    single: bool = False  # Whether it is one step, and not a sequence.
    swapped: bool = False  # Whether time and the batch have changed places since the input.


class _NotInNirError(Exception):
    """With what the operation does, if its name does not say that."""


class Tracer(TorchDispatchMode):
    """It needs inference mode, in which operations such as `linear` arrive whole."""

    def __init__(self, example: Tensor) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._outer, self._time = tuple(example.shape[:2]), None
        self._signals: dict[int, tuple[Tensor, Signal]] = {}
        self.inside, self.paused = ["the model"], False
        self.input = Source("the input", None, (), tuple(example.shape[2:]))
        self.mark(example, Signal(self.input))

    @property
    def time(self) -> int:
        """The input's axis."""
        return self._time or 0

    @property
    def steps(self) -> int:
        return self._outer[self.time]

    def mark(self, tensor: Tensor, signal: Signal) -> None:
        self._signals[id(tensor)] = tensor, signal

    def signal(self, value: Any) -> Signal | None:
        return self._signals[id(value)][1] if id(value) in self._signals else None

    def has_time_at(self, x: Tensor, signal: Signal, axis: int) -> bool:
        """The first layer that asks settles which of the input's axes is time."""
        if axis > 1 or tuple(x.shape[:2]) != self._outer[:: -1 if signal.swapped else 1]:
            return False
        self._time = axis ^ signal.swapped if self._time is None else self._time  # type: ignore[assignment]
        return self._time == axis ^ signal.swapped

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        leaves = pytree.tree_leaves((args, kwargs))
        signals = [signal for each in leaves if (signal := self.signal(each))]
        result = func(*args, **kwargs or {})
        name = func.overloadpacket.__name__.removesuffix("_")
        takes_the_shape = name.endswith("_as") and not self.signal(args[0])
        if self.paused or not signals or takes_the_shape or name in _CONSTANTS.split():
            return result
        if name in _SCALARS:
            raise ValueError(f"In {self.inside[-1]}, Python reads a value of the signal.")
        results = [each for each in pytree.tree_leaves(result) if isinstance(each, Tensor)]
        schema = func._schema.arguments
        arguments = {each.name: each.default_value for each in schema}
        arguments |= dict(zip(arguments, args, strict=False)) | (kwargs or {})
        found = [each for each in signals if isinstance(each.expression, Refused)][:1] * len(
            results
        )
        cause = ""
        try:
            found = found or (self._follow(func, name, arguments, results) if results else [])
        except _NotInNirError as error:
            cause = f" {error}" * bool(error.args)
        refusal = Signal(Refused(f"NIR cannot express {name}{cause}, in {self.inside[-1]}."))
        for place, tensor in enumerate(results):
            self.mark(tensor, found[place] if place < len(found) else refusal)
        return result

    def _follow(
        self, func: Any, name: str, arguments: dict[str, Any], results: Sequence[Tensor]
    ) -> list[Signal]:
        (key, x), y = next(iter(arguments.items())), results[0]
        if not y.is_floating_point():
            raise _NotInNirError
        if name in ("add", "sub", "rsub", "mul", "div", "neg"):
            return [self._arithmetic(name, arguments, y)]
        if name in ("stack", "cat", "concat"):
            return [self._joined(func, x, arguments["dim"] % y.dim(), y)]
        others = (each for other, each in arguments.items() if other != key)
        if not (signal := self.signal(x)):
            raise _NotInNirError
        if not name.endswith("_as") and any(map(self.signal, pytree.tree_leaves([*others]))):
            raise _NotInNirError("with weights that depend on the input")
        if name in _PIECES.split() and not signal.single:
            axis = arguments["dim"] % x.dim()
            whole_steps = all(each.numel() * x.shape[axis] == x.numel() for each in results)
            if (
                whole_steps
                and (y.dim() < x.dim() or x.shape[axis] > 1)
                and self.has_time_at(x, signal, axis)
            ):
                first = arguments.get("index", arguments.get("start")) or 0
                numbers = range(x.shape[axis])[first:][: len(results)]
                return [Signal(Step(signal.expression, number), True) for number in numbers]
        idle = "dropout" in name and not (arguments["train"] and arguments["p"])
        if idle or (name in _RESHAPES.split() and y.numel() == x.numel()):
            return [signal]
        if name in ("transpose", "permute", "movedim", "swapaxes"):
            probe = torch.empty([*range(2, 2 + x.dim())], device="meta")
            order = [size - 2 for size in func(**arguments | {key: probe}).shape]
            if (
                order == [1, 0, *range(2, x.dim())]
                and self._leading(x, signal) == 2
                and not signal.single
            ):
                return [signal._replace(swapped=not signal.swapped)]
        if name == "batch_norm":
            return [self._normalised(signal, arguments, y)]
        return [self._weighted(func, name, arguments, signal, y)]

    def _rows(self, signal: Signal) -> int:
        return math.prod(self._outer) // (self.steps if signal.single else 1)

    def _leading(self, x: Tensor, signal: Signal) -> int:
        """How many axes hold time and the batch."""
        for count in (1, 2) if signal.single else (2, 1):
            if x.dim() >= count and x.shape[:count].numel() == self._rows(signal):
                return count
        raise _NotInNirError("across time steps or samples")

    def _for_each_value(self, constant: Any, y: Tensor, signal: Signal) -> Tensor:
        rows: Tensor = (torch.zeros_like(y) + constant).reshape(self._rows(signal), -1)
        if not (rows == rows[0]).all():
            raise _NotInNirError("with numbers that differ between time steps or samples")
        return rows[0]

    def _scaled(self, signal: Signal, scale: Any, shift: Any, y: Tensor) -> Signal:
        scale, shift = (self._for_each_value(each, y, signal) for each in (scale, shift))
        if (scale == 1).all() and not shift.any():
            return signal
        return signal._replace(expression=Scaled(signal.expression, self.inside[-1], scale, shift))

    def _arithmetic(self, name: str, arguments: dict[str, Any], y: Tensor) -> Signal:
        operands = arguments["self"], arguments.get("other", -1)
        signals = [self.signal(each) for each in operands]
        if any(own and x.numel() != y.numel() for own, x in zip(signals, operands, strict=True)):
            raise _NotInNirError("that broadcasts the signal")
        (first, second), alpha = signals, arguments.get("alpha", 1)
        if name in ("mul", "div", "neg"):
            if (second and (first or name == "div")) or arguments.get("rounding_mode"):
                raise _NotInNirError("by a signal, or with rounding")
            factor = operands[1] if first else operands[0]
            return self._scaled(first or second, 1 / factor if name == "div" else factor, 0, y)  # type: ignore[arg-type]
        gains = {"add": (1, alpha), "sub": (1, -alpha), "rsub": (-alpha, 1)}[name]
        if first and second:
            terms = [
                self._scaled(own, gain, 0, y)
                for own, gain in zip((first, second), gains, strict=True)
            ]
            return self._sum(terms)
        own = int(first is None)
        return self._scaled(first or second, gains[own], gains[1 - own] * operands[1 - own], y)  # type: ignore[arg-type]

    def _sum(self, terms: Sequence[Signal]) -> Signal:
        if len({term[1:] for term in terms}) > 1:
            raise _NotInNirError("of signals whose axes of time differ")
        return terms[0]._replace(expression=Sum(tuple(term.expression for term in terms)))

    def _normalised(self, signal: Signal, arguments: dict[str, Any], y: Tensor) -> Signal:
        if arguments["training"]:
            raise _NotInNirError("without running statistics")
        weight, bias = (arguments[name] for name in ("weight", "bias"))
        scale = (1 if weight is None else weight) / (
            arguments["running_var"] + arguments["eps"]
        ).sqrt()
        shift = (0 if bias is None else bias) - scale * arguments["running_mean"]
        channels = -1, *[1] * (y.dim() - 2)
        return self._scaled(signal, scale.view(channels), shift.view(channels), y)

    def _joined(self, func: Any, parts: Sequence[Tensor], axis: int, y: Tensor) -> Signal:
        if not (
            last := self.signal(parts[-1]) or next(filter(None, map(self.signal, parts)), None)
        ):
            raise _NotInNirError
        if last.single and len(parts) == self.steps and axis < 2 and self.signal(parts[-1]):
            sequence = Signal(Stacked(last.expression), False, axis != self.time)
            if self.has_time_at(y, sequence, axis):
                return sequence
        terms = []
        for place, part in enumerate(parts):
            if not (signal := self.signal(part)):
                raise _NotInNirError("with a constant")
            if axis < (leading := self._leading(part, signal)):
                raise _NotInNirError("across time steps or samples")

            def among_zeros(x: Tensor, place: int = place, leading: int = leading) -> Any:
                zeros = [x.new_zeros(*x.shape[:leading], *each.shape[leading:]) for each in parts]
                return func([*zeros[:place], x, *zeros[place + 1 :]], axis)

            terms.append(self._affine(signal, "cat", {}, among_zeros, part, y, leading))
        return self._sum(terms)

    def _weighted(
        self, func: Any, name: str, arguments: dict[str, Any], signal: Signal, y: Tensor
    ) -> Signal:
        key, x = next(iter(arguments.items()))
        if name in ("matmul", "mm") and (matrix := [*arguments.values()][1]).dim() == 2:
            name, func, key = "linear", torch.ops.aten.linear.default, "input"
            arguments = {"input": x, "weight": matrix.T, "bias": None}
        touched = {"linear": [-1], "pad": range(-len(arguments.get("pad", ())) // 2, 0)}.get(name)
        if name in ("mean", "sum", "slice", "select", "flip"):
            touched = pytree.tree_leaves(arguments.get("dim", arguments.get("dims")))
        if name.startswith(_ON_IMAGES) and "tbc" not in name and len(x) == self._rows(signal):
            leading = 1
        elif touched is None or (name == "pad" and arguments["value"]):
            raise _NotInNirError
        elif min((axis or 0) % x.dim() for axis in touched or [0]) < (
            leading := self._leading(x, signal)
        ):
            raise _NotInNirError("across time steps or samples")
        without_bias = arguments | {"bias": None} if "bias" in arguments else arguments

        def run(x: Tensor, others: dict[str, Any] = without_bias) -> Any:
            return pytree.tree_leaves(func(**others | {key: x}))[0]

        bias = run(x.new_zeros(*[1] * leading, *x.shape[leading:]), arguments).flatten()
        return self._affine(signal, name, arguments, run, x, y, leading, bias)

    def _affine(
        self,
        signal: Signal,
        name: str,
        arguments: dict[str, Any],
        run: Callable[[Tensor], Tensor],
        x: Tensor,
        y: Tensor,
        leading: int,
        bias: Tensor | None = None,
    ) -> Signal:
        given: Shape = tuple(x.shape[leading:])
        made: Shape = tuple(y.shape[leading:]) or (1,)

        def function(rows: Tensor) -> Tensor:
            return run(rows.reshape(len(rows), *[1] * (leading - 1), *given)).reshape(len(rows), -1)

        bias = y.new_zeros(math.prod(made)) if bias is None else bias
        where = self.inside[-1]
        found = Weighted(signal.expression, where, name, arguments, given, made, function, bias)
        return signal._replace(expression=found)
