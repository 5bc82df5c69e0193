"""What both GPU back ends do before they launch a resident pass."""

from torch import Tensor

from spiking.kernels.codegen.calls import Sequence
from spiking.kernels.codegen.programs import Program
from spiking.kernels.codegen.resident_sources import Resident
from spiking.kernels.ir.stages import INTERVAL, RING


def with_memory(call: Resident, like: Tensor, program: Program) -> Resident:
    """The call with memory for its temporary buffers, and with contiguous matrices."""
    assert program.schedule
    shapes, buffers = program.schedule.passes[call.backward].buffers, list(call.buffers)
    missing = [n for n, each in enumerate(buffers) if each.data is None]
    rows = [INTERVAL if shapes[n].rows == RING else 1 for n in missing]
    sizes = [count * call.samples * shapes[n].width for n, count in zip(missing, rows, strict=True)]
    memory = like.new_empty(sum(sizes)).split(sizes) if sizes else ()
    for n, count, own in zip(missing, rows, memory, strict=True):
        buffers[n] = Sequence(own, shapes[n].width, len(own) // count if count > 1 else 0)
    # Neither language has empty arrays, so a pass without products gets a matrix all the same.
    matrices = tuple([each.contiguous() for each in call.matrices]) or (like,)
    return call._replace(buffers=tuple(buffers), matrices=matrices)
