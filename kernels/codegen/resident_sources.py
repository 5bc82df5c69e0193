"""The source of a resident step: a function for each map, and for a GPU a kernel for each pass.

On the CPU, csrc/cpu/loops/resident.h goes through the stages from a table, so no size is compiled
in. A GPU's kernel has them written out, and calls csrc/cuda/resident_kernels.h or
triton_resident.py for each.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from spiking.kernels.codegen.calls import Sequence
from spiking.kernels.codegen.emit import CPP, TRITON, Body, Language, indented
from spiking.kernels.codegen.sources import MATHS, cpp_lines, triton_lines
from spiking.kernels.ir.stages import INTERVAL, Map, Pass, Schedule, Stage
from spiking.kernels.ir.step import PRODUCTS, REDUCTIONS, REPEATS, Step

THREADS = 256  # Of a GPU's block, which takes one sample.
_FEW_BUFFERS = 20


class Resident(NamedTuple):
    """The arguments of one pass. A buffer's group stride is that from sample to sample.

    A buffer without data is temporary. `matrices` are `[sources, targets]`, as the pass lists them.
    """

    steps: int
    samples: int
    backward: int
    buffers: tuple[Sequence, ...]
    matrices: tuple[Tensor, ...]
    numbers: tuple[float, ...]


_MAP = """
struct Map{number} {{
  static constexpr int kReads = {reads}, kWrites = {writes}, kNumbers = {numbers};
  static constexpr SPIKING_INLINE bool adds(int index) {{ return {adds}; }}

  template <class V>
  static SPIKING_INLINE void apply(const V* x, const V* number, V* y) {{
{body}
  }}
}};
"""
_CUDA_KERNEL = """
template <class Real>
__global__ void __launch_bounds__({threads}, 1)
    resident_{name}(const Resident<{buffers}, {matrices}, {numbers}> call) {{
  const Block<Real, decltype(call)> block{{call}};
  for (Index done = 0; done < call.steps; done += kInterval) {{
    const Index first = {first};
    const Index stop = first + kInterval < call.steps ? first + kInterval : call.steps;
    Index t = opaque(first);
{enter}
    for (Index next = first; next < stop; ++next) {{
      t = opaque(next);
{ascend}
    }}
    for (Index next = stop - 1; next >= first; --next) {{
      t = opaque(next);
{descend}
    }}
  }}
}}
"""
_TRITON_MODULE = '''\
"""Generated from a step function. Do not edit."""

import triton
import triton.language as tl
{maths}from spiking.kernels.backends.triton import triton_resident as stage
'''
_TRITON_MAP = """

@triton.jit
def map_{number}(x, number):
{body}
"""
_TRITON_KERNEL = """

@triton.jit(do_not_specialize=["steps"])
def resident_{name}(steps, buffers, matrices, numbers):
    done = tl.zeros((), tl.int64)
    while done < steps:
        first = {first}
        stop = tl.minimum(first + {interval}, steps)
        t = first
{enter}
        while t < stop:
{ascend}
            t += 1
        while t > first:
            t -= 1
{descend}
        done += {interval}
"""


def maps(schedule: Schedule) -> list[Map]:
    """Those of both passes, in the order of their numbers."""
    return [*schedule.forward.maps, *schedule.backward.maps]


def number_of(schedule: Schedule, stage: Map) -> int:
    """That of a map's function."""
    return next(number for number, each in enumerate(maps(schedule)) if each is stage)


def _body(step: Step, stage: Map, language: Language) -> Body:
    given = {node: f"x[{index}]" for index, (node, _) in enumerate(stage.reads)}
    return Body(step, language, [node for node, _ in stage.writes], given)


def cpp(step: Step, schedule: Schedule) -> str:
    """The maps, for the CPU and for CUDA."""
    text = "// Generated from a step function. Do not edit.\nnamespace spiking {\n"
    for number, stage in enumerate(maps(schedule)):
        adds = [f"index == {n}" for n, (_, to) in enumerate(stage.writes) if to.role == "total"]
        targets = [f"y[{index}] =" for index in range(len(stage.writes))]
        text += _MAP.format(
            number=number,
            reads=len(stage.reads),
            writes=len(stage.writes),
            numbers=step.numbers,
            adds=" || ".join(adds) or "false",
            body=cpp_lines(_body(step, stage, CPP), targets, " " * 4),
        )
    return text + "\n}  // namespace spiking\n"


class _Written(NamedTuple):
    """A stage, as both GPU languages need it."""

    function: str
    constants: list[object]
    buffers: list[tuple[int, int]]  # The index of each in the call, and how its row is found.
    matrix: int | None = None


def _written(step: Step, schedule: Schedule, own: Pass, stage: Stage) -> _Written:
    buffers = [(own.buffers.index(each), each.rows) for each in stage.buffers]
    if isinstance(stage, Map):
        return _Written("map", [number_of(schedule, stage), stage.width], buffers)
    op, _, weight, _, _, geometry = step.nodes[stage.node]
    if op in PRODUCTS:
        return _Written(
            "product", [*geometry], buffers, own.matrices(step).index((op, int(weight)))
        )
    for function, kinds in ("reduce", REDUCTIONS), ("repeat", REPEATS):
        if op in kinds:
            return _Written(function, [kinds.index(op), *geometry], buffers)
    return _Written("copy", [*geometry], buffers)


def _passes(schedule: Schedule, last_interval: str) -> Iterator[tuple[str, Pass, str]]:
    yield "forward", schedule.forward, "done"
    yield "backward", schedule.backward, f"{last_interval} - done"


def cuda(step: Step, schedule: Schedule) -> str:
    """The two kernels, which call the maps of `cpp`."""

    def lines(own: Pass, stages: tuple[Stage, ...]) -> Iterator[str]:
        for stage in stages:
            function, constants, buffers, matrix = _written(step, schedule, own, stage)
            constants[0] = f"Map{constants[0]}" if function == "map" else constants[0]
            given = [f"block.row({index}, {rows}, t)" for index, rows in buffers]
            given += [] if matrix is None else [f"call.matrices[{matrix}]"]
            sizes = ", ".join(map(str, constants))
            yield f"block.template {function}<{sizes}>({', '.join(given)});"

    text = "\nnamespace spiking {\n"
    for name, own, first in _passes(schedule, "(call.steps - 1) / kInterval * kInterval"):
        phases = own._asdict().items()
        text += _CUDA_KERNEL.format(
            name=name,
            threads=THREADS,
            buffers=len(own.buffers),
            matrices=max(1, len(own.matrices(step))),
            numbers=step.numbers,
            first=first,
            **{k: indented(lines(own, v), " " * (4 if k == "enter" else 6)) for k, v in phases},
        )
    return text + "\n}  // namespace spiking\n"


def triton(step: Step, schedule: Schedule) -> str:
    """A module with the maps and the two kernels."""

    def lines(own: Pass, stages: tuple[Stage, ...]) -> Iterator[str]:
        for stage in stages:
            function, constants, buffers, matrix = _written(step, schedule, own, stage)
            rows = [f"stage.row(buffers[{index}], {kind}, t)" for index, kind in buffers]
            if isinstance(stage, Map):
                count, sizes = len(stage.reads), f"{stage.width}, {_block(stage.width)}"
                adds = sum(1 << n for n, (_, to) in enumerate(stage.writes) if to.role == "total")
                # Without any reads, the first write's row lends its type.
                loaded = f"stage.load(({', '.join(rows[: max(1, count)])},), numbers, {sizes})"
                yield f"x_{constants[0]}, number_{constants[0]} = {loaded}"
                made = "map_{0}(x_{0}, number_{0})".format(constants[0])
                yield f"stage.store(({', '.join(rows[count:])},), {made}, {adds}, {sizes})"
            else:
                given = [*rows, *([] if matrix is None else [f"matrices[{matrix}]"]), *constants]
                blocks = _blocks(function, constants, len(own.buffers))  # type: ignore[arg-type]
                yield f"stage.{function}({', '.join(map(str, [*given, *blocks]))})"

    text = _TRITON_MODULE.format(maths=MATHS)
    for number, stage in enumerate(maps(schedule)):
        body = _body(step, stage, TRITON)
        text += _TRITON_MAP.format(number=number, body=triton_lines(body, body.results))
    for name, own, first in _passes(schedule, f"(steps - 1) // {INTERVAL} * {INTERVAL}"):
        phases = own._asdict().items()
        text += _TRITON_KERNEL.format(
            name=name,
            first=first,
            interval=INTERVAL,
            **{k: indented(lines(own, v), " " * (8 if k == "enter" else 12)) for k, v in phases},
        )
    return text


def _block(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _blocks(function: str, constants: list[int], buffers: int) -> list[int]:
    """The powers of two that Triton's tensors have in this mixer."""
    if function == "product":
        # The weights that a thread loads at a time. Many buffers leave it few registers.
        weights = 32 if buffers <= _FEW_BUFFERS else 8
        at_once = min(_block(constants[1]), weights * THREADS // _block(constants[2]))
        return [max(1, at_once), _block(constants[2])]
    if function == "copy":
        return [_block(constants[0] * constants[3])]
    _, outer, count, inner = constants
    if function == "reduce":
        return [_block(outer * inner), _block(count)]
    return [_block(outer * count * inner)]
