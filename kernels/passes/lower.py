"""Lowers a loop's body to a step of scalars, and differentiates it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from spiking.kernels.ir.loop import Loop
from spiking.kernels.ir.network import Call, Network, Value, replaced
from spiking.kernels.ir.primitives import CustomGradient
from spiking.kernels.ir.step import MIXERS as MIXER_NODES
from spiking.kernels.ir.step import PRODUCTS, Node, Step, WeightUse
from spiking.kernels.passes import formulas, rules
from spiking.kernels.passes.builder import Builder, Scalar
from spiking.kernels.passes.mixers import MIXERS, kept_shape
from spiking.kernels.passes.rules import NoKernel
from spiking.kernels.passes.terms import Term, Terms, Use, padded

_SCALINGS = ("neg", "mul", "div", "clone", "_to_copy", "reshape")


class Lowered(NamedTuple):
    """A step, and which of the loop's operands its inputs are."""

    step: Step
    numbers: tuple[float, ...]
    real: torch.dtype  # What it computes in.
    samples: int  # 0 unless it mixes neurons.
    inputs: tuple[Use | None, ...]  # None only sets the shape.
    coefficients: tuple[Use, ...]
    weights: tuple[Value, ...]
    derived: tuple[Call, ...]  # These make further constants from the loop's own.


def lower(loop: Loop, name: str, roles: Mapping[Value, tuple[str, int]] | None = None) -> Lowered:
    """Raises `NoKernel` if the kernels cannot compute it.

    `roles` is for the built-in steps. It makes constants the given inputs of the step.
    """
    return _Lowering(loop, roles or {}).lowered(name)


class _Lowering:
    def __init__(self, loop: Loop, roles: Mapping[Value, tuple[str, int]]) -> None:
        varying = [*loop.inputs, *loop.states, *(r for c in loop.body.calls for r in c.results)]
        wide = any(each.dtype == torch.float64 for each in varying)
        if any(each.dtype.is_complex or not math.prod(each.shape) for each in varying):
            raise NoKernel("complex or empty tensors")
        self.loop, self.builder = loop, Builder(bool(roles))
        self.terms = Terms(self.builder, torch.float64 if wide else torch.float32)
        self.derived: list[Call] = []
        self.known: dict[Value, Term] = {}
        self.given = {**roles, **{state: ("state", n) for n, state in enumerate(loop.states)}}
        for value in loop.body.inputs:
            term = self.known[value] = Term(value.shape, value.requires_grad)
            if value in self.given:
                term.scalar = self.builder.input(*self.given[value], math.prod(value.shape))
                self.builder.labels[term.scalar.index] = value.name
            else:
                term.operand, term.constant = value, value in loop.constants
        for value in loop.inputs:  # The first input sets the kernel's layout.
            if math.prod(value.shape) > 1 and value.shape == loop.body.outputs[0].shape:
                self.terms.take(self.known[value])

    def lowered(self, name: str) -> Lowered:
        loop, terms, builder = self.loop, self.terms, self.builder
        results = self._run(loop.body, self.known)
        scalars = [self._sized(terms.take(each), each.shape) for each in results]
        builder.backward, count = True, len(loop.outputs)
        for index, term in enumerate(results):
            kind = ("grad_output", index) if index < count else ("grad_state", index - count)
            terms.give(term, builder.input(*kind, math.prod(term.shape)))
        for adjoint in reversed(terms.adjoints):
            adjoint()

        def total(use: Use) -> int | None:
            return self._sized(terms.totals[use], use.shape).index if use in terms.totals else None

        def gradient(value: Value) -> int:
            return self._sized(self.known[value].gradient or builder.constant(0), value.shape).index

        learned = [total(use) for use in terms.coefficients]
        for value, (role, _) in self.given.items():
            if role == "coefficient":
                learned.append(gradient(value) if self.known[value].gradient else None)
        inputs: list[Use | None] = list(terms.inputs)
        step = Step(
            name,
            (),
            max(1, len(builder.numbers), sum(role == "number" for role, _ in self.given.values())),
            tuple(each.index for each in scalars[:count]),
            tuple(each.index for each in scalars[count:]),
            tuple(map(total, terms.inputs)),
            tuple(map(gradient, loop.states)),
            tuple(learned) or (None,),  # C++ has no empty arrays, so each kind has at least one.
            tuple(_is_uniform(use) for use in terms.inputs),
            len(terms.weights),
            tuple(WeightUse(k, source.index, grad.index) for k, source, grad in terms.weight_uses),
        )
        if not loop.states:
            zero = (self._sized(builder.constant(0), results[0].shape).index,)
            step = step._replace(updates=zero, state_gradients=zero)
        step = step._replace(nodes=tuple(builder.nodes())).pruned()
        if not inputs or step.uniform[0]:
            step, inputs = _with_blank_input(step), [None, *inputs]
        step, samples = _per_sample(step, results[0].shape[:1])
        operands = tuple(inputs), tuple(terms.coefficients), tuple(terms.weights)
        numbers = tuple(builder.numbers) or (0.0,)
        return Lowered(step.verify(), numbers, terms.real, samples, *operands, tuple(self.derived))

    def _sized(self, scalar: Scalar, shape: Sequence[int]) -> Scalar:
        return self.builder.sized(self.builder.whole(scalar), math.prod(shape))

    def _run(self, network: Network, known: dict[Value, Term]) -> list[Term]:
        for call in network.calls:
            results = self._lower(call, replaced(call.args, known.__getitem__), known)
            known.update(zip(call.results, results, strict=True))
            for value, term in zip(call.results, results, strict=True):
                if value.name and term.scalar is not None:
                    self.builder.labels.setdefault(term.scalar.index, value.name)
        return [known[each] for each in network.outputs]

    def _lower(self, call: Call, args: Sequence[Any], known: dict[Value, Term]) -> list[Term]:
        given = [known[each] for each in call.operands]
        if isinstance(call.op, CustomGradient):
            return self._custom(call, given)
        if call.draws or any(
            each.device != self.loop.body.outputs[0].device for each in call.results
        ):
            raise NoKernel(call.name)
        if all(each.constant for each in given):
            return self._derive(call, known)
        if self.builder.backward and (unsummed := self._unsummed(call, args)):
            return [unsummed]
        if call.name in MIXERS:
            return MIXERS[call.name](self.terms, call, *args)
        if call.name not in rules.RULES:
            raise NoKernel(call.name)
        return [self._pointwise(call, args)]

    def _pointwise(self, call: Call, args: Sequence[Any]) -> Term:
        (value,), terms = call.results, self.terms
        operands = [terms.take(each, value.shape) if type(each) is Term else each for each in args]
        scalar = rules.apply(call.name, operands, call.kwargs, value.dtype, terms.real)

        def adjoint(grad: Scalar) -> None:
            wanted = [type(each) is Term and each.requires_grad for each in args]
            for index, own in formulas.gradients(call, operands, wanted, scalar, grad, terms.real):
                terms.give(args[index], own, value.shape)

        sources = [each for each in args if type(each) is Term and call.name != "detach"]
        return terms.result(value, scalar, sources, adjoint)

    def _derive(self, call: Call, known: dict[Value, Term]) -> list[Term]:
        """Inside an autograd function, torch still does the work on constants, once a call."""
        results = [each.like(requires_grad=False) for each in call.results]
        self.derived.append(call.on(replaced(call.args, lambda v: known[v].operand), results))
        return [Term(each.shape, False, operand=each, constant=True) for each in results]

    def _custom(self, call: Call, given: Sequence[Term]) -> list[Term]:
        function, terms = call.op, self.terms
        cut = [Term(t.shape, False, t.scalar, t.operand, t.constant) for t in given]
        found = self._run(function.forward, dict(zip(function.forward.inputs, cut, strict=True)))
        pairs = zip(call.results, found, strict=False)
        sources = [given[index] for index in function.targets]
        results = [terms.result(value, terms.take(term), sources) for value, term in pairs]

        def adjoint() -> None:
            if all(each.gradient is None for each in results):
                return
            zero = self.builder.constant(0)
            seeds = [Term(each.shape, False, each.gradient or zero) for each in results]
            inputs = zip(function.backward.inputs, [*seeds, *found[len(seeds) :]], strict=True)
            for term, grad in zip(sources, self._run(function.backward, dict(inputs)), strict=True):
                if term.constant and grad.unsummed and _aligned(grad.unsummed[1], term.shape):
                    terms.give(term, grad.scalar, grad.unsummed[0])  # type: ignore[arg-type]
                else:
                    terms.give(term, terms.take(grad), grad.shape)

        terms.adjoints.append(adjoint)
        return results

    def _unsummed(self, call: Call, args: Sequence[Any]) -> Term | None:
        """Puts off a sum in a custom backward pass, for as long as it is only scaled.

        It is usually a parameter's gradient, which is summed over all neurons afterwards anyway.
        """
        (value, *_), terms = call.results, self.terms
        if call.name == "sum":
            x, narrow = args[0], kept_shape(args[0], args[1] if len(args) > 1 else None)
            return Term(value.shape, False, terms.take(x), unsummed=(x.shape, narrow))
        varying = [each for each in args if type(each) is Term and not each.constant]
        if call.name not in _SCALINGS or len(varying) != 1 or not varying[0].unsummed:
            return None
        (x,), (shape, narrow) = varying, varying[0].unsummed
        if call.name == "reshape":
            return Term(value.shape, False, x.scalar, unsummed=x.unsummed)
        if not _aligned(narrow, value.shape) or (call.name == "div" and args[0] is not x):
            return None
        operands = [
            each if type(each) is not Term else x.scalar if each is x else terms.take(each, shape)
            for each in args
        ]
        scalar = rules.apply(call.name, operands, call.kwargs, value.dtype, terms.real)
        return Term(value.shape, False, scalar, unsummed=x.unsummed)


def _aligned(narrow: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return padded(shape, len(narrow)) == narrow


def _is_uniform(use: Use) -> bool:
    return (
        math.prod(use.operand.shape) == 1 < math.prod(use.shape) and not use.operand.requires_grad
    )


def _with_blank_input(step: Step) -> Step:
    nodes = [n._replace(value=n.value + 1) if n.op == "x" else n for n in step.nodes]
    gradients, uniform = (None, *step.input_gradients), (False, *step.uniform)
    return step._replace(nodes=tuple(nodes), input_gradients=gradients, uniform=uniform)


def _per_sample(step: Step, batch: Sequence[int]) -> tuple[Step, int]:
    """So far widths count the whole batch. This finds into how many separate samples it falls."""
    outers = [node.geometry[0] for node in step.nodes if node.op in MIXER_NODES]
    widths = {node.width for node in step.nodes} - {0}
    if all(node.op in PRODUCTS for node in step.nodes if node.geometry) and outers:
        batch = ()  # A product's rows can be samples, but a reduction's groups are too narrow.
    samples = math.gcd(*outers, *widths, *batch) if outers or len(widths) > 1 else 0

    def divided(node: Node) -> Node:
        if not samples:
            return node._replace(width=0)
        geometry = (node.geometry[0] // samples, *node.geometry[1:]) if node.geometry else ()
        return node._replace(width=node.width // samples, geometry=geometry)

    return step._replace(nodes=tuple(map(divided, step.nodes))), samples
