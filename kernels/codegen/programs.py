"""Finds a step by its key: the name of a built-in one, or else its whole graph as text."""

from functools import cached_property, lru_cache
from pathlib import Path

from spiking.kernels import generated
from spiking.kernels.codegen import sources
from spiking.kernels.ir import analysis
from spiking.kernels.ir.step import Graph

RECURRENT = "recurrent "  # Ahead of a graph, it asks for the scan with feedback.


class Program:
    def __init__(self, key: str) -> None:
        self.key, self.recurrent = key, key.startswith(RECURRENT)
        self.graph = None if key in generated.TRAITS else Graph.decode(key.removeprefix(RECURRENT))
        self.name = self.graph.name if self.graph else key
        self.traits = analysis.traits(self.graph) if self.graph else generated.TRAITS[key]
        self.struct = f"spiking::{sources.struct_name(self.name)}Step"

    @cached_property
    def cpp(self) -> str:
        return sources.cpp(self.graph) if self.graph else self._committed("h")

    @cached_property
    def triton(self) -> str:
        return sources.triton(self.graph) if self.graph else self._committed("py")

    def _committed(self, suffix: str) -> str:
        return Path(generated.__file__).with_name(f"{self.key}.{suffix}").read_text("utf-8")


find = lru_cache(maxsize=1024)(Program)


def is_traced(operation: str) -> bool:
    return operation.startswith(("[", RECURRENT))
