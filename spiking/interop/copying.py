"""Copies a model that has been used, for a converter or an export to work on."""

import copy
from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any, TypeVar

from torch import Tensor, nn

Model = TypeVar("Model", bound=nn.Module)

USE_COMPILE = "spiking.compile(model) runs the original fast, without converting it."


def copied(model: Model) -> Model:
    """What a call has left in the layers is part of a graph, and is copied without that."""
    leftovers = {id(each): each.detach().clone() for each in _tensors(model) if not each.is_leaf}
    return copy.deepcopy(model, leftovers)


def with_replaced(model: Model, others: Mapping[nn.Module, nn.Module]) -> Model:
    """Wherever the model holds them, in plain lists too. It shares its tensors with `model`."""
    kept: list[Any] = [
        *_tensors(model),
        *(part for own in others.values() for part in own.modules()),
    ]
    memo = {id(each): each for each in kept} | {id(old): new for old, new in others.items()}
    return copy.deepcopy(model, memo)


def check_closures(model: nn.Module) -> None:
    """A copy of a function would still call the original's layers."""
    own = set(map(id, model.modules()))
    for path, module in model.named_modules():
        for name, value in vars(module).items():
            hooks = name.endswith("_hooks")
            for function in () if hooks else _items(value):
                cells = function.__closure__ or () if isinstance(function, FunctionType) else ()
                if any(id(held) in own for cell in cells for held in _items(_content(cell))):
                    raise ValueError(
                        f"{path or 'model'}.{name} is a function that holds the model's layers, so"
                        f" a copy would call the original's. {USE_COMPILE}"
                    )


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _items(value: Any) -> list[Any]:
    inner = value.values() if isinstance(value, dict) else value
    return list(inner) if isinstance(value, dict | list | tuple) else [value]


def _tensors(model: nn.Module) -> Iterator[Tensor]:
    for module in model.modules():
        for value in vars(module).values():
            yield from (each for each in _items(value) if isinstance(each, Tensor))
