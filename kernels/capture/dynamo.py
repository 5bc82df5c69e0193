"""Lets code under torch.compile ask a question that is asked again before every call.

torch.compile reads a module's attribute as it is, without tracing how it came about, and guards on
what it read. So here each attribute's name is a question, and a new answer compiles anew.
"""

import sys
from collections.abc import Callable
from typing import Any

ANSWERS: dict[str, Callable[..., Any]] = {}  # Each takes its arguments as text.
_this = sys.modules[__name__]


def ask(*question: object) -> Any:
    """The first word names one of `ANSWERS`. A dtype is passed on without its `torch.`."""
    return getattr(_this, " ".join([f"{each}".replace("torch.", "") for each in question]))


def __getattr__(name: str) -> Any:
    kind, *arguments = name.split(" ")
    try:
        return ANSWERS[kind](*arguments)
    except (KeyError, IndexError):  # The neuron is gone, or no longer has such a tensor.
        raise AttributeError(name) from None
