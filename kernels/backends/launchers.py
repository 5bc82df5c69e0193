"""The fused back ends. Each is a module with the members of `Launcher`."""

from typing import Any, Protocol

import torch

from spiking.kernels.backends import cpu
from spiking.kernels.backends.cupy import cupy_launcher
from spiking.kernels.backends.triton import triton_launcher
from spiking.kernels.codegen.calls import Extent
from spiking.kernels.codegen.programs import Program


class Launcher(Protocol):
    """What the runtime needs from a back end."""

    @property
    def OPERATIONS(self) -> tuple[str, ...]:
        """What it has kernels for."""

    def obstacle(self, device: torch.device) -> str | None:
        """Why the back end cannot run on this device, or None if nothing is missing."""

    def checkpoint_interval(self, program: Program, extent: Extent, x: torch.Tensor) -> int:
        """The steps from one stored state to the next."""

    def new_output(self, like: torch.Tensor, *shape: int) -> torch.Tensor:
        """An empty tensor that a kernel is about to fill."""

    def launch(self, call: Any, x: torch.Tensor, program: Program | None = None) -> None:
        """Runs the call's kernel in the dtype, and on the device, of `x`."""


LAUNCHERS: dict[str, Launcher] = {"cpu": cpu, "triton": triton_launcher, "cupy": cupy_launcher}
