"""Lays a resident pass out as the tables of csrc/cpu/loops/resident_calls.h."""

import ctypes
from array import array
from functools import lru_cache
from typing import Any, NamedTuple

from spiking.kernels.codegen.programs import Program
from spiking.kernels.codegen.resident_sources import Resident, number_of
from spiking.kernels.ir.stages import Map
from spiking.kernels.ir.step import MIXERS, PRODUCTS

_KINDS = ("map", *MIXERS)  # As StageKind.
_CARRIED = ("state", "grad_state", "total")


class ResidentPass(NamedTuple):
    """The sizes of a pass, and the addresses of its tables."""

    steps: int
    samples: int
    backward: int
    phases: tuple[int, ...]
    buffer_count: int
    matrix_count: int
    tables: tuple[int, ...]


def laid_out(call: Resident, program: Program, maps: int) -> tuple[ResidentPass, Any]:
    """The call for the extension, and the tables, which must outlive its launch.

    `maps` is the address of the step's compiled functions.
    """
    phases, fixed = _stage_tables(program, call.backward, maps)
    buffers, matrices = array("q"), array("q")
    for data, sample_stride, step_stride in call.buffers:
        buffers.extend((0 if data is None else data.data_ptr(), sample_stride, step_stride))
    for matrix in call.matrices:
        matrices.extend((matrix.data_ptr(), *matrix.shape, *matrix.stride()))
    tables = *fixed, buffers, matrices, array("d", call.numbers)
    addresses = tuple([table.buffer_info()[0] for table in tables])
    return ResidentPass(*call[:3], phases, len(call.buffers), len(call.matrices), addresses), tables


@lru_cache(maxsize=1024)
def _stage_tables(program: Program, backward: int, maps: int) -> tuple[tuple[int, ...], Any]:
    step, schedule = program.step, program.schedule
    assert step
    assert schedule
    own = schedule.backward if backward else schedule.forward
    functions = ctypes.cast(maps, ctypes.POINTER(ctypes.c_int64))
    stages, operands, buffers = array("q"), array("q"), own.buffers
    for stage in own.stages:
        if isinstance(stage, Map):
            kind, function, matrix = 0, functions[number_of(schedule, stage)], 0
            geometry: tuple[int, ...] = (stage.width,)
        else:
            op, _, weight, _, _, geometry = step.nodes[stage.node]
            kind, function = _KINDS.index(op), 0
            matrix = own.matrices(step).index((op, int(weight))) if op in PRODUCTS else 0
        stages.extend((kind, len(operands), len(stage.buffers), function, matrix))
        stages.extend((*geometry, *[0] * (6 - len(geometry))))
        operands.extend(map(buffers.index, stage.buffers))
    shapes = array(
        "q",
        [number for each in buffers for number in (each.rows, each.width, each.role in _CARRIED)],
    )
    return tuple(map(len, own)), (stages, operands, shapes)
