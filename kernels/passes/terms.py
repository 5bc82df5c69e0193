"""The tensors of a loop's body while it is lowered to scalars, and how they broadcast."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch

from spiking.kernels.ir.network import Shape, Value
from spiking.kernels.passes.builder import Builder, Scalar


@dataclass(eq=False)
class Term:
    """A tensor in one step. It has a `scalar`, or else it is an operand of the loop."""

    shape: Shape
    requires_grad: bool
    scalar: Scalar | None = None
    operand: Value | None = None
    constant: bool = False  # Whether that operand is the same at every step.
    gradient: Scalar | None = None
    # Set if the scalar has this shape, and has yet to be summed to the second.
    unsummed: tuple[Shape, Shape] | None = None


class Use(NamedTuple):
    """An operand of the loop, broadcast to a shape."""

    operand: Value
    shape: Shape


class Terms:
    """Hands out the scalars of terms, and collects their gradients."""

    def __init__(self, builder: Builder, real: torch.dtype) -> None:
        self.builder, self.real = builder, real
        self.inputs: dict[Use, Scalar] = {}
        self.coefficients: dict[Use, Scalar] = {}
        self.weights: dict[Value, int] = {}
        self.totals: dict[Use, Scalar] = {}  # The operands' gradients.
        self.weight_uses: list[tuple[int, Scalar, Scalar]] = []
        self.adjoints: list[Callable[[], None]] = []  # In the order of the forward pass.

    def take(self, term: Term, shape: Shape | None = None) -> Scalar:
        """Its scalar, broadcast to `shape`."""
        shape = term.shape if shape is None else shape
        if term.operand is not None:
            return self._leaf(term, Use(term.operand, shape))
        assert term.scalar is not None
        scalar = self.summed(term.scalar, *term.unsummed) if term.unsummed else term.scalar
        if scalar.node.width:
            for geometry in reversed(list(_reductions(shape, term.shape))):
                scalar = self.builder.mix("spread", scalar, geometry)
        return scalar

    def give(self, term: Term, grad: Scalar, shape: Shape | None = None) -> None:
        """Adds to its gradient, from one in the `shape` that it was broadcast to."""
        shape, grad = term.shape if shape is None else shape, self.builder.real(grad)
        if not term.requires_grad or grad.equals(0):
            return
        if term.operand is None:
            grad = self.summed(grad, shape, term.shape)
            term.gradient = grad if term.gradient is None else term.gradient + grad
        else:
            self._leaf(term, use := Use(term.operand, shape))
            self.totals[use] = self.totals[use] + grad if use in self.totals else grad

    def summed(self, scalar: Scalar, shape: Shape, narrow: Shape, op: str = "sum") -> Scalar:
        """Reduces the axes along which `narrow` would have to be broadcast to give `shape`."""
        for geometry in _reductions(shape, narrow):
            scalar = self.builder.mix(op, scalar, geometry)
        return scalar

    def result(
        self,
        value: Value,
        scalar: Scalar,
        sources: Sequence[Term] = (),
        adjoint: Callable[[Scalar], None] | None = None,
    ) -> Term:
        """A new term. If a gradient reaches it, `adjoint` passes that on to its `sources`."""
        flows = value.dtype.is_floating_point and any(each.requires_grad for each in sources)
        term = Term(value.shape, flows and not self.builder.backward, scalar)
        if term.requires_grad and adjoint:
            self.adjoints.append(lambda: None if term.gradient is None else adjoint(term.gradient))
        return term

    def _leaf(self, term: Term, use: Use) -> Scalar:
        if term.constant and use.operand.fill is not None and not term.requires_grad:
            return self.builder.constant(use.operand.fill)
        op, known = ("coefficient", self.coefficients) if term.constant else ("x", self.inputs)
        if use not in known:
            known[use] = self.builder.input(op, len(known), math.prod(use.shape))
            self.builder.labels[known[use].index] = use.operand.name
        return known[use]


def padded(shape: Shape, rank: int) -> Shape:
    """With leading axes of length 1, as broadcasting adds them."""
    return (1,) * (rank - len(shape)) + shape


def _reductions(shape: Shape, narrow: Shape) -> Iterator[tuple[int, int, int]]:
    """The geometry for each run of axes that `narrow` lacks, the outermost first."""
    pairs = [pair for pair in zip(shape, padded(narrow, len(shape)), strict=True) if pair[0] != 1]
    outer, inner = 1, math.prod(shape)
    for reduced, run in groupby(pairs, lambda pair: pair[1] == 1):
        count = math.prod(size for size, _ in run)
        inner //= count
        if reduced:
            yield outer, count, inner
        else:
            outer *= count
