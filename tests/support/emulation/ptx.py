"""Reads the PTX that Triton and NVRTC write, as far as our kernels need."""

import itertools
import re
from typing import NamedTuple

_TYPE = re.compile(r"[bsuf]\d+|pred|bf16|b?f(16|32)x2")
_VARIABLE = re.compile(
    r"\.(shared|local|global|const)\s+(?:\.align\s+(\d+)\s+)?\.[bsuf](\d+)\s+([\w$]+)"
    r"(?:\[(\d*)\])?\s*(?:=\s*\{(.*?)\})?\s*;"
)
_SCOPE = re.compile(r"\{\s*((?:\.reg[^;]*;\s*)+)((?:[^{}]|\{[^{}]*\})*)\}")
_FUNCTION = re.compile(
    r"\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*\(([^)]*)\)[^{;]*\{(.*?)^\}$",
    re.DOTALL | re.MULTILINE,
)


class Instruction(NamedTuple):
    name: str
    modifiers: list  # All that follows the name, the types too.
    types: list
    operands: list
    guard: str | None = None

    def __str__(self):
        return f"{'.'.join([self.name, *self.modifiers])} {', '.join(self.operands)}"


class Variable(NamedTuple):
    space: str
    size: int  # In bytes. 0 for shared memory whose size the launch gives.
    content: bytes


class Kernel(NamedTuple):
    name: str
    parameters: dict  # The bytes of each.
    variables: dict
    instructions: list
    labels: dict  # The number of the instruction that follows each.


def parse(text):
    text = re.sub(r"//.*|^\s*\.(loc|file)\b.*", "", text.split(".section")[0], flags=re.MULTILINE)
    variables = {}
    for space, _, bits, name, count, values in _VARIABLE.findall(re.sub(r"\[\]", "[0]", text)):
        size = int(bits) // 8
        numbers = (int(each, 0) % 256**size for each in values.split(",") if each)
        content = b"".join(number.to_bytes(size, "little") for number in numbers)
        variables[name] = Variable(space, size * int(count or 1), content)
    functions = {found[2]: found for found in _FUNCTION.findall(text)}
    ((_, _, name, declared, body),) = (each for each in functions.values() if each[0] == "entry")
    instructions, labels = [], {}
    for statement in _statements(body, functions, itertools.count()):
        if isinstance(statement, str):
            labels[statement] = len(instructions)
        else:
            instructions.append(statement)
    return Kernel(name, _parameters(declared), variables, instructions, labels)


def _parameters(declared):
    found = re.findall(r"\.[bsuf](\d+)\b[^,]*?([\w$]+)(?:\[(\d+)\])?\s*(?:,|$)", declared.strip())
    return {name: int(bits) // 8 * int(count or 1) for bits, name, count in found}


def _statements(body, functions, calls):
    """Labels and instructions, with each called function in the place of its call."""
    body = _SCOPE.sub(_with_own_registers, body)
    for statement in re.sub(r"(?m)^\s*([\w$]+):(?!:)", r"\1:;", body).split(";"):
        statement = " ".join(statement.split()).lstrip("{} ")
        if statement.endswith(":"):
            yield statement[:-1]
        elif call := re.fullmatch(r"call\S* (?:\((\w+)\), ?)?(\w+), ?\((.*)\)", statement):
            yield from _statements(
                _inlined(*call.groups(), functions, next(calls)), functions, calls
            )
        elif statement and not statement.startswith("."):
            guard, words, rest = re.fullmatch(r"(?:@(\S+) )?([\w.:]+) ?(.*)", statement).groups()
            name, *modifiers = words.split(".")
            operands = [each.strip() for each in re.findall(r" ?(\{.*?\}|\[.*?\]|[^,]+)", rest)]
            types = [each for each in modifiers if _TYPE.fullmatch(each)]
            yield Instruction(name, modifiers, types, operands, guard)


def _with_own_registers(scope):
    """Those of an inner scope may have the names of others."""
    names = re.findall(r"(%?\w+)\s*[,;]", scope[1])
    return re.sub(r"%?\w+", lambda word: word[0] + "_inner" * (word[0] in names), scope[2])


def _inlined(result, name, arguments, functions, number):
    _, returned, _, declared, body = functions[name]
    body = re.sub(r"(%[a-z]+\d+|\$L__\w+)\b", rf"\1_call{number}", body)
    outside = [result] * bool(result) + arguments.replace(",", " ").split()
    for inner, outer in zip([*_parameters(returned), *_parameters(declared)], outside, strict=True):
        body = re.sub(rf"\b{inner}\b", outer, body)
    return re.sub(r"\bret;", f"bra after_call{number};", body) + f"\nafter_call{number}:\n"
