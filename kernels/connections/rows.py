"""`x @ matrix` along the last axis, and its gradients, on kernels that skip the zeros of `x`."""

import torch
from torch import Tensor

from spiking.kernels.backends import cpu
from spiking.kernels.connections.calls import MatrixGradient, RowProduct


def as_rows(x: Tensor) -> Tensor:
    """As a matrix whose rows are contiguous."""
    rows = x.reshape(-1, x.shape[-1])
    return rows if rows.stride(1) == 1 else rows.contiguous()


def product(rows: Tensor, matrix: Tensor, bias: Tensor | None, is_gradient: bool = False) -> Tensor:
    """Only a gradient is free to round as the processor likes."""
    y = cpu.new_output(rows, len(rows), matrix.shape[1])
    factors = rows, rows.stride(0), (matrix, *matrix.shape, *matrix.stride())
    bias = None if bias is None else bias.contiguous()
    cpu.launch(RowProduct(len(rows), *factors, bias, int(is_gradient), y), y)
    return y


def matrix_gradient(x: Tensor, grad_y: Tensor, shape: torch.Size, backend: str) -> Tensor:
    """That of a matrix of this shape. It is contiguous."""
    sources, targets = as_rows(x.reshape(-1, shape[0])), as_rows(grad_y.reshape(-1, shape[1]))
    found = x.new_empty(shape)
    if backend != "cpu":
        return torch.mm(sources.T, targets, out=found)
    factors = sources, sources.stride(0), targets, targets.stride(0)
    cpu.launch(MatrixGradient(len(sources), shape[0], shape[1], *factors, found), found)
    return found
