"""Takes a recorded network through the compiler's stages."""

from collections.abc import Sequence
from typing import NamedTuple

from spiking.kernels.ir.network import Call, Network, Origin, Value
from spiking.kernels.ir.rewriting import Writer, inlined, rewritten
from spiking.kernels.passes.cpu_operations import with_cpu_operations
from spiking.kernels.passes.drawn_sequences import with_draws_in_place
from spiking.kernels.passes.gpu_operations import with_gpu_operations
from spiking.kernels.passes.partition import Decision, Options, partition
from spiking.kernels.replay.recording import Recording
from spiking.kernels.rolling.body import RolledLoop
from spiking.kernels.rolling.time_loops import Unrolled, roll


class LoopReport(NamedTuple):
    """What became of one time loop."""

    origin: Origin
    steps: int
    decisions: Sequence[Decision]


class Compiled(NamedTuple):
    """A network that is called as the recorded one is."""

    network: Network
    loops: Sequence[LoopReport]
    unrolled: Sequence[Unrolled]


def compiled(recording: Recording, backend: str) -> Compiled:
    """With its time loops rolled, partitioned and lowered."""
    tape, loops = recording.tape, list[LoopReport]()
    network, unrolled = roll(list(tape.leaves), tape.calls, recording.results.values)

    def partitioned(call: Call, writer: Writer) -> list[Value] | None:
        if not isinstance(op := call.op, RolledLoop):
            return None
        options = Options(backend, decisions=[Decision("hoisted", op.hoisted)] * bool(op.hoisted))
        made = inlined(partition(op.loop, op.finals, options), [op.steps, *call.args], writer)
        loops.append(LoopReport(call.origin, op.steps, options.decisions))
        for value, result in zip(made, call.results, strict=True):
            value.shape = result.shape  # The length is known here.
        return made

    network = with_cpu_operations(rewritten(network, partitioned), backend)
    network = with_draws_in_place(with_gpu_operations(network, backend))
    return Compiled(network.verify(), loops, unrolled)
