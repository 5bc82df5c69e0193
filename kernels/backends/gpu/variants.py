"""Names one of the kernels that a GPU's compiler makes from a tiled step."""

from typing import Any, NamedTuple

from torch import Tensor

from spiking.kernels.backends.gpu import geometry
from spiking.kernels.codegen.calls import Extent
from spiking.kernels.codegen.programs import Program


class Variant(NamedTuple):
    """A small call that launches it. The tuples have an entry for each state and coefficient."""

    extent: Extent
    options: int
    per_neuron: tuple[bool | None, ...]  # False for a tensor of one value, and None for a number.
    wanted: tuple[bool, ...] | None  # Which get gradients. None if there is no backward pass.
    keeps_state: bool
    traced: tuple[int, ...]
    choices: int = 1  # How many of its geometries.


def of_geometries(call: Any, x: Tensor, program: Program) -> Variant:
    """The variant with all the geometries that this call could be launched in."""
    inputs, backward = call.inputs, hasattr(call, "learning")
    operands = *inputs.initial, *inputs.coefficients
    totals = (*call.grad_initial, *call.grad_coefficients) if backward else ()
    traces = call.grad_traces if backward else call.traces
    return Variant(
        geometry.smallest_like(program.traits, inputs.extent, x),
        inputs.options,
        tuple(None if each.data is None else each.period > 1 for each in operands),
        tuple(each is not None for each in totals) if backward else None,
        (call.grad_final[0].data if backward else call.final[0]) is not None,
        tuple(n for n, each in enumerate(traces) if each.data is not None),
        len(geometry.choices_for(call, x, program)),
    )
