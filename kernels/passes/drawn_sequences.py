"""Writes each step's random draw straight into its sequence, so that none is held twice."""

from collections import Counter
from collections.abc import Sequence

from torch import Tensor

from spiking.kernels.ir.network import Call, Network, Value
from spiking.kernels.ir.primitives import aten
from spiking.kernels.ir.rewriting import Writer, rewritten


def with_draws_in_place(network: Network) -> Network:
    """It changes tensors in place, so no pass that reorders calls may follow it."""
    uses = Counter([*network.outputs, *(each for call in network.calls for each in call.operands)])
    places: dict[Value, tuple[Value, int]] = {}
    for call in network.calls:
        parts = (
            call.args[0] if call.op is aten.stack.default and call.args[1:] in ((), (0,)) else []
        )
        drawn = all(each.call and each.call.draws and not each.call.several for each in parts)
        # On a GPU, a copy for each step would cost more than the memory is worth.
        drawn = drawn and all(each.device.type == "cpu" for each in parts)
        if drawn and all(uses[each] == 1 and not each.requires_grad for each in parts):
            alike = len({each.dtype for each in parts}) == 1
            places |= {each: (call.results[0], n) for n, each in enumerate(parts) if alike}
    filled: dict[Value, Value] = {}

    def rule(call: Call, writer: Writer) -> Sequence[Value] | None:
        if call.results[0] in filled:
            return [filled[call.results[0]]]
        if call.results[0] not in places:
            return None
        whole, step = places[call.results[0]]
        writer.calls.append(call)
        given = [filled.get(whole), whole.shape[0], step, call.results[0]]
        filled[whole] = writer.emit(_put, given, whole)
        return call.results

    return rewritten(network, rule) if places else network


def _put(sequence: Tensor | None, steps: int, step: int, drawn: Tensor) -> Tensor:
    sequence = drawn.new_empty(steps, *drawn.shape) if sequence is None else sequence
    sequence[step] = drawn
    return sequence
