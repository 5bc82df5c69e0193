"""Rewrites kernels/generated from the built-in steps: python -m spiking.kernels.generate"""

import inspect
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import torch

from spiking.kernels.builtin.steps import STEPS, Options
from spiking.kernels.capture.memory import type_of
from spiking.kernels.capture.tape import Tape
from spiking.kernels.codegen import calls, sources
from spiking.kernels.codegen.emit import indented
from spiking.kernels.ir import analysis
from spiking.kernels.ir.loop import Loop
from spiking.kernels.ir.step import Step
from spiking.kernels.passes.lower import lower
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


def step_of(name: str) -> Step:
    """Its options are tensors while it is recorded, so that one step serves all their values."""
    own, tape = STEPS[name], Tape(None, (), dry=True)
    kinds = {"x": ["x"], "state": own.states, "option": Options._fields}
    kinds |= {"coefficient": own.coefficients, "number": own.numbers}
    tensors, values, roles = {kind: [] for kind in kinds}, {kind: [] for kind in kinds}, {}  # type: ignore[var-annotated]
    for kind, labels in kinds.items():
        for index, label in enumerate(labels):
            learns, dtype = (
                kind not in ("option", "number"),
                torch.bool if kind == "option" else None,
            )
            tensor = torch.ones(2, dtype=dtype, requires_grad=learns).clone()
            tape.memories.add(tensor, value := type_of(tensor, learns).like(name=label))
            tensors[kind].append(tensor)
            values[kind].append(value)
            roles |= {} if kind in ("x", "state") else {value: (kind, index)}
    given = (each for kind in ("x", "state", "coefficient", "number") for each in tensors[kind])
    output, *updates = map(tape.value, tape.run(own.__call__, Options(*tensors["option"]), *given))
    states = dict(zip(values["state"], updates, strict=True))
    return lower(Loop.of(tape.calls, values["x"], states, list(roles), [output]), name, roles).step


def files() -> dict[str, str]:
    """The text of each generated file, by its name."""
    steps: dict[str, Step] = {name: in_new_thread(step_of, name) for name in STEPS}
    found, rows = {}, []
    for name, step in steps.items():
        found[f"{name}.h"] = sources.cpp(step, STEPS[name].usual.bits)
        found[f"{name}.py"] = sources.triton(step)
        fields = (f"    {key}={value}," for key, value in analysis.traits(step)._asdict().items())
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
