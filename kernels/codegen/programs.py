"""Finds a step by its key: the name of a built-in one, or else the whole step, encoded."""

from functools import cached_property, lru_cache
from pathlib import Path

from spiking.kernels import generated
from spiking.kernels.codegen import resident_sources, sources
from spiking.kernels.ir import analysis, stages
from spiking.kernels.ir.step import Step


class Program:
    """A step with all that is derived from it: its traits, its schedule and its source code."""

    def __init__(self, key: str) -> None:
        self.key, self.step = key, Step.decode(key) if is_traced(key) else None
        self.name = self.step.name if self.step else key
        self.traits = analysis.traits(self.step) if self.step else generated.TRAITS[key]
        self.struct = f"spiking::{sources.struct_name(self.name)}Step"
        # Set if the step mixes neurons, and so runs resident.
        self.schedule = stages.schedule(self.step) if self.step and self.step.mixes else None

    @cached_property
    def cpp(self) -> str:
        """The step's own functions, for the CPU and for CUDA."""
        if self.step and self.schedule:
            return resident_sources.cpp(self.step, self.schedule)
        return sources.cpp(self.step) if self.step else self._committed("h")

    @cached_property
    def cuda(self) -> str:
        """Those, and the kernels that are written for this step alone."""
        resident = self.step and self.schedule and resident_sources.cuda(self.step, self.schedule)
        return self.cpp + (resident or "")

    @cached_property
    def triton(self) -> str:
        """A module's source."""
        if self.step and self.schedule:
            return resident_sources.triton(self.step, self.schedule)
        return sources.triton(self.step) if self.step else self._committed("py")

    def _committed(self, suffix: str) -> str:
        return Path(generated.__file__).with_name(f"{self.key}.{suffix}").read_text("utf-8")


find = lru_cache(maxsize=1024)(Program)


def is_traced(operation: str) -> bool:
    """Whether this is an encoded step, and not the name of a kernel that comes with the package."""
    return operation.startswith("{")
