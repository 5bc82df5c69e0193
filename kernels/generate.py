"""Rewrites kernels/generated from the built-in steps: python -m spiking.kernels.generate"""

import inspect
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import torch

from spiking.kernels.builtin.steps import STEPS, Options
from spiking.kernels.capture.tracing import Tracer
from spiking.kernels.codegen import calls, sources
from spiking.kernels.codegen.emit import indented
from spiking.kernels.ir import analysis
from spiking.kernels.ir.step import Graph
from spiking.kernels.tensors.plain import in_new_thread

FOLDER = Path(__file__).resolve().parent / "generated"
_PACKAGE = '''\
"""The built-in steps, as generate.py wrote them. Do not edit."""

from spiking.kernels.ir.analysis import Traits

TRAITS = {{
{}
}}
'''
_CALLS = """\
// Generated from codegen/calls.py. Do not edit.
// Every field takes eight bytes, so that no compiler pads them.
#pragma once

#include "../csrc/portable.h"

namespace spiking {{

{}
}}  // namespace spiking
"""


def graph_of(name: str) -> Graph:
    step, tracer = STEPS[name], Tracer(torch.empty(2), all_literal=True)
    options = Options(
        *(tracer.input("option", *each, False) for each in enumerate(Options._fields))
    )
    others = [tracer.input("coefficient", *each) for each in enumerate(step.coefficients)]
    others += [tracer.input("number", *each, False) for each in enumerate(step.numbers)]
    return tracer.trace_step(name, lambda *given: step(options, *given, *others), step.states).graph


def files() -> dict[str, str]:
    graphs: dict[str, Graph] = {name: in_new_thread(graph_of, name) for name in STEPS}
    found, rows = {}, []
    for name, graph in graphs.items():
        found[f"{name}.h"] = sources.cpp(graph, STEPS[name].usual.bits)
        found[f"{name}.py"] = sources.triton(graph)
        fields = (f"    {key}={value}," for key, value in analysis.traits(graph)._asdict().items())
        rows += [f'"{name}": Traits(', *fields, "),"]
    kinds = (each for each in vars(calls).values() if hasattr(each, "_fields"))
    found["calls.h"] = _CALLS.format("\n".join(map(_struct, kinds)))
    return found | {"__init__.py": _PACKAGE.format(indented(rows, " " * 4))}


def _struct(kind: Any) -> str:
    written = not kind.__doc__.startswith(f"{kind.__name__}(")
    comment = inspect.cleandoc(kind.__doc__).splitlines() if written else []
    lines = [f"// {line}".rstrip() for line in comment] + ["template <class Step>"] * _sized(kind)
    lines.append(f"struct {kind.__name__} {{")
    for name, field in kind.__annotations__.items():
        if get_origin(field) is Annotated:
            field, name = get_args(get_args(field)[0])[0], f"{name}[Step::{get_args(field)[1]}]"
        lines.append(f"  {_type(field)} {name};")
    return "\n".join([*lines, "};", ""])


def _sized(kind: Any) -> bool:
    fields = kind.__annotations__.values()
    return any(get_origin(f) is Annotated or (hasattr(f, "_fields") and _sized(f)) for f in fields)


def _type(field: Any) -> str:
    if hasattr(field, "_fields"):
        return str(field.__name__ + "<Step>" * _sized(field))
    return {int: "Index", float: "double"}.get(field, "void*")


if __name__ == "__main__":
    for file, text in files().items():
        (FOLDER / file).write_text(text, encoding="utf-8", newline="\n")
