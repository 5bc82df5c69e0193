"""On a GPU, has the products keep their spikes as bits. cuBLAS and cuDNN still compute them."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from spiking.kernels import connections
from spiking.kernels.connections import dense
from spiking.kernels.connections.window import Window
from spiking.kernels.ir.network import Call, Network, Value
from spiking.kernels.ir.primitives import aten, product
from spiking.kernels.ir.rewriting import Writer, rewritten

_FEWEST_ELEMENTS = 2**22  # Packing and unpacking take a dozen launches, so they must save much.


def with_gpu_operations(network: Network, backend: str) -> Network:
    """The same network, which keeps less for its backward pass."""

    def rule(call: Call, writer: Writer) -> Sequence[Value] | None:
        if call.op not in (product, aten.convolution.default) or call.args[0].device.type == "cpu":
            return None
        if call.op is product:
            return [writer.emit(_product, [backend, *call.args], call.results[0])]
        x, weight, bias, *sizes, transposed, _, groups = call.args
        if transposed or len(x.shape) != 4:
            return None
        window = *[(each[0], each[-1]) for each in sizes], groups
        return [writer.emit(_convolution, [backend, x, weight, bias, *window], call.results[0])]

    return network if backend == "reference" else rewritten(network, rule)


def _product(backend: str, x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    if x.numel() < _FEWEST_ELEMENTS:
        return product(x, matrix, bias)
    return connections.linear(x, matrix.t(), bias, backend)


def _convolution(
    backend: str, x: Tensor, weight: Tensor, bias: Tensor | None, *sizes: Any
) -> Tensor:
    window = Window(*sizes)
    if x.numel() < _FEWEST_ELEMENTS:
        return dense.forward(x, weight, bias, window)
    return connections.conv2d(x, weight, bias, window, backend)
