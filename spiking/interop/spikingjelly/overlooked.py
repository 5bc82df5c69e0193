"""SpikingJelly's monitors and counters find nodes by their class, so they miss converted ones."""

import re
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from types import FrameType
from typing import Any

from torch import nn

from spiking.interop.copying import USE_COMPILE

_TOOLS = re.compile(r"spikingjelly\.\w+\.(monitor|op_counter)\b")


def warn_when_missed(layer: nn.Module, original: type) -> None:
    """They all start by listing the network's modules."""
    vars(layer)["named_modules"] = partial(_named_modules, layer, original)


def _named_modules(layer: nn.Module, original: type, *given: Any, **named: Any) -> Iterator[Any]:
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__") == nn.Module.__module__:
        frame = frame.f_back
    if frame and _TOOLS.match(frame.f_globals.get("__name__", "")):
        scopes = frame.f_locals, frame.f_back.f_locals if frame.f_back else {}
        sought = next((own["instance"] for own in scopes if own.get("instance")), None)
        if sought is None or (issubclass(original, sought) and not isinstance(layer, sought)):
            warnings.warn(
                "SpikingJelly's monitors, counters and energy estimates do not see converted nodes,"
                " so their figures leave those out. Measure the original network, or use"
                f" spiking.record. {USE_COMPILE}",
                stacklevel=2,
            )
    modules: Iterator[Any] = type(layer).named_modules(layer, *given, **named)
    return modules
