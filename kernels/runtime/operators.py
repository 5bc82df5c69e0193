"""The scans as `torch.ops.spiking.*`, for torch.compile, torch.export and whoever else traces."""

from collections import abc
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.codegen.programs import RECURRENT
from spiking.kernels.runtime.autograd import ScanFunction
from spiking.kernels.runtime.norm_plan import NormPlan
from spiking.kernels.runtime.plan import Plan, Scan, Tensors
from spiking.kernels.runtime.recurrent import RecurrentPlan
from spiking.kernels.tensors import registry

SCAN = (
    "str step, str backend, int time_dim, int options, float[] numbers, float[] values,"
    " bool keeps_state, int[] traced"
)
_PLANS: dict[str, type[Plan]] = {"norm_lif": NormPlan}


def scan_of(fields: abc.Sequence[Any]) -> Scan:
    return Scan._make(tuple(each) if isinstance(each, list) else each for each in fields)


def plan_for(scan: Scan, x: Tensor, order: abc.Sequence[int] | None = None) -> Plan:
    kind = RecurrentPlan if scan.step.startswith(RECURRENT) else _PLANS.get(scan.step, Plan)
    plan = kind(scan, x, order)
    plan.dispatched = lambda: Dispatched(plan)
    return plan


class Dispatched:
    """A plan whose two passes go through the dispatcher."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.layout, self.replays = plan, plan.layout, plan.replays
        self.tells_of_spikes, self.differentiable = plan.tells_of_spikes, plan.differentiable
        self.program, self.keeps_output = plan.program, plan.keeps_output

    def dispatched(self) -> "Dispatched":
        return self

    def forward(self, x: Tensor, operands: Tensors, replayed: bool) -> tuple[list[Tensor], Any]:
        given = x, operands, replayed, self.layout.order, *self._plan.scan
        *outputs, checkpoints = registry.below_autograd(_forward_op, *given)
        return outputs, checkpoints if replayed else None

    def backward(
        self,
        x: Any,
        operands: Tensors,
        checkpoints: Any,
        grads: Tensors,
        wanted: abc.Sequence[bool],
    ) -> list[Any]:
        given = grads[0], grads[1:], x, operands, checkpoints, wanted, self.layout.order
        found = registry.below_autograd(_backward_op, *given, *self._plan.scan)
        return list(registry.spread(found, [True, *wanted]))


def _forward(x: Tensor, operands: Tensors, replayed: bool, order: list[int], *scan: Any) -> Any:
    plan = plan_for(scan_of(scan), x, order)
    checkpoints = _new_checkpoints(plan, replayed)
    return [*plan.launch_forward(x, operands, checkpoints if replayed else None), checkpoints]


def _fake_forward(x: Tensor, _: Tensors, replayed: bool, order: list[int], *scan: Any) -> Any:
    plan = plan_for(scan_of(scan), x, order)
    return [*plan.new_outputs(), _new_checkpoints(plan, replayed)]


def _new_checkpoints(plan: Plan, replayed: bool) -> Tensor:
    # A size of 0 or 1 would tie a compiled program to the lengths that give the same.
    checkpoints = plan.layout.new_states(plan.checkpoints + 2 if replayed else 2)
    checkpoints[-2:] = 0
    return checkpoints


def _backward(
    grad: Tensor, others: Tensors, x: Any, operands: Tensors, checkpoints: Any, *rest: Any
) -> list[Tensor]:
    wanted, order, *scan = rest
    plan = plan_for(scan_of(scan), grad, order)
    found = plan.backward(x, operands, checkpoints, [grad, *others], wanted)
    return list(compress(found, [True, *wanted]))


def _fake_backward(grad: Tensor, _: Any, x: Any, operands: Tensors, __: Any, *rest: Any) -> Any:
    wanted, order, *scan = rest
    layout = plan_for(scan_of(scan), grad, order).layout
    tensors: Any = compress(operands, wanted)
    return [layout.new_sequence(grad.dtype), *(each.new_empty(each.shape) for each in tensors)]


def _scan(x: Tensor, operands: Tensors, *scan: Any) -> list[Tensor]:
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            'The fused kernels do not run under torch.func: use backend="reference".'
        )
    plan = Dispatched(plan_for(scan_of(scan), x))
    if torch.is_grad_enabled() and any(
        each is not None and each.requires_grad for each in (x, *operands)
    ):
        return list(ScanFunction.apply(plan, x, *operands))  # type: ignore[no-untyped-call]
    return plan.forward(x, operands, False)[0]


def _scan_of_given(x: Tensor, given: list[Tensor], present: list[int], *scan: Any) -> list[Tensor]:
    return _scan(x, registry.spread(given, list(map(bool, present))), *scan)


def scan(x: Tensor, operands: Tensors, scan: Scan) -> list[Tensor]:
    if not torch.compiler.is_compiling() and torch._C._get_tracing_state():
        # torch.jit.trace takes no list that may hold None.
        given = [each for each in operands if each is not None]
        found: Any = _traceable_op(x, given, [int(each is not None) for each in operands], *scan)
    else:
        found = scan_op(x, list(operands), *scan)
    return list(found)


_forward_op = registry.define(
    f"scan_forward(Tensor x, Tensor?[] operands, bool replayed, int[] order, {SCAN}) -> Tensor[]",
    _forward,
    _fake_forward,
)
_backward_op = registry.define(
    "scan_backward(Tensor grad, Tensor?[] others, Tensor? x, Tensor?[] operands,"
    f" Tensor? checkpoints, bool[] wanted, int[] order, {SCAN}) -> Tensor[]",
    _backward,
    _fake_backward,
)
scan_op = registry.compose(f"scan(Tensor x, Tensor?[] operands, {SCAN}) -> Tensor[]", _scan)
_traceable_op = registry.compose(
    f"scan_of_given(Tensor x, Tensor[] given, int[] present, {SCAN}) -> Tensor[]", _scan_of_given
)
