"""`x @ matrix` along the last axis, and its gradients, on kernels that skip the zeros of `x`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.connections import scatter
from spiking.kernels.connections.calls import MatrixGradient, RowProduct

_FEWEST_ROWS, _WEIGHTS_PER_ROW = 48, 2**14
_HIGHEST_RATE = 0.35


def as_rows(x: Tensor) -> Tensor:
    """As a matrix whose rows are contiguous."""
    rows = x.reshape(-1, x.shape[-1])
    return rows if rows.stride(1) == 1 else rows.contiguous()


def repay_packing(count: int, matrix: Tensor) -> bool:
    """Whether so many rows are worth copying the matrix into panels, which one thread does."""
    return count >= max(_FEWEST_ROWS, matrix.numel() // _WEIGHTS_PER_ROW)


def pay(rows: Tensor, matrix: Tensor) -> bool:
    """Whether the CPU kernels beat torch on these. Only with wide vectors do they if none is 0."""
    if not repay_packing(len(rows), matrix) or rows.dtype not in (torch.float32, torch.float64):
        return False
    return cpu.instruction_set != "baseline" or scatter.rate_of(rows) <= _HIGHEST_RATE


def product(rows: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    """On the CPU."""
    y = cpu.new_output(rows, len(rows), matrix.shape[1])
    factors = rows, rows.stride(0), (matrix, *matrix.shape, *matrix.stride())
    bias = None if bias is None else bias.contiguous()
    cpu.launch(RowProduct(len(rows), *factors, bias, y), y)
    return y


def matrix_gradient(x: Tensor, grad_y: Tensor, shape: Sequence[int], backend: str) -> Tensor:
    """That of a matrix of this shape. It is contiguous."""
    sources, targets = as_rows(x.reshape(-1, shape[0])), as_rows(grad_y.reshape(-1, shape[1]))
    found = x.new_empty(shape)
    if backend != "cpu":
        return torch.mm(sources.T, targets, out=found)
    factors = sources, sources.stride(0), targets, targets.stride(0)
    cpu.launch(MatrixGradient(len(sources), shape[0], shape[1], *factors, found), found)
    return found
