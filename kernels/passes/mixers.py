"""Lowers the operations that move values between neurons, each with its adjoint.

A rule takes the terms, the call, and the call's arguments with a term for each tensor.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

from spiking.kernels.ir.network import Call, Shape, Value
from spiking.kernels.passes.builder import Scalar
from spiking.kernels.passes.rules import NoKernel, apply, where
from spiking.kernels.passes.rules import call as scalar_call
from spiking.kernels.passes.terms import Term, Terms


def _axes(x: Term, dim: Any) -> set[int]:
    rank = max(1, len(x.shape))
    return {each % rank for each in ([dim] if isinstance(dim, int) else dim or range(rank))}


def kept_shape(x: Term, dim: Any) -> Shape:
    """That of a reduction with `keepdim`."""
    axes = _axes(x, dim)
    return tuple(1 if axis in axes else size for axis, size in enumerate(x.shape))


def _rounded(terms: Terms, scalar: Scalar, value: Value) -> Scalar:
    return apply("clone", [scalar], {}, value.dtype, terms.real)


def _spread(terms: Terms, scalar: Scalar, narrow: Shape, shape: Shape) -> Scalar:
    return terms.take(Term(narrow, False, scalar), shape)


def _positions(terms: Terms, shape: Shape, axis: int) -> Scalar:
    """Each element's index along the axis."""
    geometry = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
    return terms.builder.mix("position", terms.builder.constant(0), geometry)


def _reshape(terms: Terms, call: Call, x: Term, *_: Any) -> list[Term]:
    return [terms.result(call.results[0], terms.take(x), [x], lambda g: terms.give(x, g))]


def _expand(terms: Terms, call: Call, x: Term, *_: Any) -> list[Term]:
    (value,), shape = call.results, call.results[0].shape
    return [terms.result(value, terms.take(x, shape), [x], lambda g: terms.give(x, g, shape))]


def _with_gradient_of(terms: Terms, call: Call, data: Term, old: Term) -> list[Term]:
    return [terms.result(call.results[0], terms.take(data), [old], lambda g: terms.give(old, g))]


def _sum(terms: Terms, call: Call, x: Term, dim: Any = None, *_: Any) -> list[Term]:
    (value,), narrow = call.results, kept_shape(x, dim)
    count = math.prod(x.shape) // math.prod(narrow) if call.name == "mean" else 1
    total = _rounded(terms, terms.summed(terms.take(x), x.shape, narrow) / count, value)

    def adjoint(grad: Scalar) -> None:
        terms.give(x, _spread(terms, grad / count, narrow, x.shape))

    return [terms.result(value, total, [x], adjoint)]


def _extreme(terms: Terms, call: Call, x: Term, dim: Any = None, *_: Any) -> list[Term]:
    """`max` along an axis sends the gradient to the first winner. The others share it out."""
    sign = -1 if "min" in call.name else 1
    scalar, narrow = terms.take(x), kept_shape(x, dim)
    scalar = -scalar if sign < 0 else scalar
    if call.name.startswith("arg") and dim is None:
        first = terms.builder.mix("argmax", scalar, (1, math.prod(x.shape), 1))
    elif isinstance(dim, int):
        single = math.prod(narrow) == math.prod(x.shape)
        first = (
            terms.builder.constant(0) if single else terms.summed(scalar, x.shape, narrow, "argmax")
        )
    if call.name.startswith("arg"):
        return [terms.result(call.results[0], first)]
    best = terms.summed(scalar, x.shape, narrow, "max")

    def adjoint(grad: Scalar) -> None:
        if call.several:
            positions = _positions(terms, x.shape, dim % len(x.shape))
            won = scalar_call("eq", positions, _spread(terms, first, narrow, x.shape))
        else:
            won = scalar_call("eq", scalar, _spread(terms, best, narrow, x.shape))
            grad = grad / terms.summed(won, x.shape, narrow)
        terms.give(x, where(won, _spread(terms, grad, narrow, x.shape), 0))

    found = terms.result(call.results[0], -best if sign < 0 else best, [x], adjoint)
    return [found, *(terms.result(each, first) for each in call.results[1:])]


def _one_hot(terms: Terms, call: Call, index: Term, _: int) -> list[Term]:
    (value,), shape = call.results, call.results[0].shape
    chosen = _spread(terms, terms.take(index), (*index.shape, 1), shape)
    hot = scalar_call("eq", _positions(terms, shape, len(shape) - 1), chosen)
    return [terms.result(value, terms.builder.real(hot))]


def _scatter(terms: Terms, call: Call, x: Term, dim: int, index: Term, fill: Any) -> list[Term]:
    """Of one number to one place along the axis, as winner-take-all is often written."""
    if isinstance(fill, Term) or call.kwargs or index.shape != kept_shape(x, dim):
        raise NoKernel(call.name)
    hot = scalar_call(
        "eq", _positions(terms, x.shape, dim % len(x.shape)), terms.take(index, x.shape)
    )
    scalar = _rounded(terms, where(hot, fill, terms.take(x)), call.results[0])
    return [terms.result(call.results[0], scalar, [x], lambda g: terms.give(x, where(hot, 0, g)))]


def _copy(terms: Terms, scalar: Scalar, outer: int, *spans: int) -> Scalar:
    source_length, _, target_length, _, length = spans
    whole = source_length == target_length == length
    return scalar if whole else terms.builder.mix("copy", scalar, (outer, *spans))


def _part(terms: Terms, value: Value, x: Term, dim: int, start: int) -> Term:
    """The part of `x` from `start` along an axis, which is as large as `value`."""
    dim %= len(x.shape)
    outer, whole = math.prod(x.shape[:dim]), math.prod(x.shape[dim:])
    length, start = math.prod(value.shape) // outer, start * math.prod(x.shape[dim + 1 :])

    def adjoint(grad: Scalar) -> None:
        terms.give(x, _copy(terms, grad, outer, length, 0, whole, start, length))

    scalar = _copy(terms, terms.take(x), outer, whole, start, length, 0, length)
    return terms.result(value, scalar, [x], adjoint)


def _select(terms: Terms, call: Call, x: Term, dim: int, index: int) -> list[Term]:
    return [_part(terms, call.results[0], x, dim, index % x.shape[dim])]


def _slice(
    terms: Terms, call: Call, x: Term, dim: int = 0, start: Any = 0, end: Any = None, step: int = 1
) -> list[Term]:
    if step != 1:
        raise NoKernel("a slice with a step")
    return [_part(terms, call.results[0], x, dim, range(x.shape[dim])[start:end].start)]


def _split(terms: Terms, call: Call, x: Term, _: Any, dim: int = 0) -> list[Term]:
    starts = accumulate((each.shape[dim] for each in call.results), initial=0)
    return [_part(terms, each, x, dim, n) for each, n in zip(call.results, starts, strict=False)]


def _unbind(terms: Terms, call: Call, x: Term, dim: int = 0) -> list[Term]:
    return [_part(terms, each, x, dim, index) for index, each in enumerate(call.results)]


def _joined(terms: Terms, value: Value, parts: Sequence[Term], dim: int) -> Term:
    outer = math.prod(value.shape[: dim % len(value.shape)])
    lengths = [math.prod(each.shape) // outer for each in parts]
    whole, spans = sum(lengths), list(zip(parts, accumulate([0, *lengths]), lengths, strict=False))
    placed = [_copy(terms, terms.take(x), outer, n, 0, whole, at, n) for x, at, n in spans]

    def adjoint(grad: Scalar) -> None:
        for x, start, length in spans:
            terms.give(x, _copy(terms, grad, outer, whole, start, length, 0, length))

    return terms.result(value, sum(placed[1:], placed[0]), parts, adjoint)


def _cat(terms: Terms, call: Call, parts: list[Term], dim: int = 0) -> list[Term]:
    return [_joined(terms, call.results[0], parts, dim)]


def _roll(terms: Terms, call: Call, x: Term, shifts: list[int], dims: Any = ()) -> list[Term]:
    if len(dims) != 1:
        raise NoKernel("a roll along several axes")
    (value,), dim = call.results, dims[0] % len(x.shape)
    tail = shifts[0] % x.shape[dim]
    spans = [(x.shape[dim] - tail, tail), (0, x.shape[dim] - tail)]
    shapes = [(start, (*x.shape[:dim], n, *x.shape[dim + 1 :])) for start, n in spans if n]
    parts = [_part(terms, value.like(shape), x, dim, start) for start, shape in shapes]
    return [_joined(terms, value, parts, dim)]


def _product(terms: Terms, call: Call, x: Term, matrix: Term, bias: Any = None) -> list[Term]:
    (value,), builder = call.results, terms.builder
    if matrix.operand is None or not matrix.constant or not value.dtype.is_floating_point:
        raise NoKernel("a product of two tensors that both change")
    weight = terms.weights.setdefault(matrix.operand, len(terms.weights))
    rows, (sources, targets) = math.prod(x.shape[:-1]), matrix.shape
    summed = builder.mix("product", terms.take(x), (rows, sources, targets), weight)
    scalar = summed if bias is None else summed + terms.take(bias, value.shape)

    def adjoint(grad: Scalar) -> None:
        grad = builder.sized(grad, rows * targets)
        if x.requires_grad:
            terms.give(x, builder.mix("transposed_product", grad, (rows, targets, sources), weight))
        if matrix.requires_grad:
            terms.weight_uses.append((weight, summed.args[0], grad))
        if bias is not None:
            terms.give(bias, grad, value.shape)

    given = [each for each in (x, matrix, bias) if each is not None]
    return [terms.result(value, _rounded(terms, scalar, value), given, adjoint)]


def _softmax(terms: Terms, call: Call, x: Term, dim: int, _: bool) -> list[Term]:
    (value,), scalar, narrow = call.results, terms.take(x), kept_shape(x, dim)

    def of_all(each: Scalar, op: str) -> Scalar:
        return _spread(terms, terms.summed(each, x.shape, narrow, op), narrow, x.shape)

    grown = scalar_call("exp", scalar - of_all(scalar, "max"))
    share = _rounded(terms, grown / of_all(grown, "sum"), value)

    def adjoint(grad: Scalar) -> None:
        terms.give(x, share * (grad - of_all(grad * share, "sum")))

    return [terms.result(value, share, [x], adjoint)]


MIXERS: dict[str, Callable[..., list[Term]]] = {
    "reshape": _reshape,
    **dict.fromkeys(("expand", "broadcast_like"), _expand),
    "with_gradient_of": _with_gradient_of,
    **dict.fromkeys(("sum", "mean"), _sum),
    **dict.fromkeys(("amax", "amin", "max", "min", "argmax", "argmin"), _extreme),
    "one_hot": _one_hot,
    "scatter": _scatter,
    "select": _select,
    "slice": _slice,
    **dict.fromkeys(("split", "split_with_sizes"), _split),
    "unbind": _unbind,
    **dict.fromkeys(("cat", "stack"), _cat),
    "roll": _roll,
    "product": _product,
    "_softmax": _softmax,
}
