"""The source file of a step: one header for C++ and CUDA, and one module for Triton.

Each has the step, and two backward passes: with fixed coefficients, and with learned ones. The
loops around them are csrc/cpu/loops/scan.h, csrc/cuda/scan_kernels.h and triton_scan.py.
"""

import hashlib

from spiking.kernels.codegen.emit import CPP, TRITON, Body, identifier, indented, passes
from spiking.kernels.ir import analysis
from spiking.kernels.ir.step import Graph

_HEADER = """\
// Generated from the step function of {name}. Do not edit.
#pragma once

namespace spiking {{

struct {name}Step {{
  static constexpr int kStates = {traits.states}, kCoefficients = {traits.coefficients}, \
kNumbers = {traits.numbers};
  static constexpr Index kUsualOptions = {usual};

  template <class V>
  static SPIKING_INLINE V step(Index options, V x, V* state, const V* coefficient,
                               const V* number) {{
{step}
  }}
{backward}}};

}}  // namespace spiking
"""
_CPP_BACKWARD = """
  struct {kind} {{
    static constexpr bool kReplays = {replays};
    static constexpr int kSaved = {saved};
    static constexpr SPIKING_INLINE bool learns(int place) {{ return {learns}; }}

    template <class V>
    static SPIKING_INLINE void replay(Index options, V x, V* state, const V* coefficient,
                                      const V* number, V* saved) {{
{replay}
    }}

    template <class V>
    static SPIKING_INLINE V adjoint(Index options, V x, const V* saved, V grad_output,
                                    V* grad_state, const V* coefficient, const V* number,
                                    V* total) {{
{adjoint}
    }}
  }};
"""
_MODULE = '''\
"""Generated from the step function of {name}. Do not edit."""

import triton
import triton.language as tl
{maths}

@triton.jit
def step(OPTIONS: tl.constexpr, x, state, coefficient, number):
{step}
{backward}'''
_MATHS = "\nfrom spiking.kernels.backends.triton import triton_maths as maths\n"
_TRITON_BACKWARD = """

@triton.jit
def replay_{kind}(OPTIONS: tl.constexpr, x, state, coefficient, number):
{replay}


@triton.jit
def adjoint_{kind}(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
{adjoint}
"""
KINDS = ("Fixed", "Learning")


def struct_name(name: str) -> str:
    return "".join(word[:1].upper() + word[1:] for word in identifier(name).split("_")) or "My"


def cpp(graph: Graph, usual_options: int = 0) -> str:
    traits, states = analysis.traits(graph), graph.states

    def lines(body: Body, targets: list[str], margin: str) -> str:
        """The target "return" comes last."""
        pairs = sorted(zip(targets, body.results, strict=True), key=lambda p: p[0] == "return")
        return indented([*body.lines, *(f"{target} {text};" for target, text in pairs)], margin)

    def each(array: str, count: int) -> list[str]:
        return [f"{array}[{place}] =" for place in range(count)]

    backward = ""
    for learning, kind in enumerate(KINDS):
        replay, adjoint = passes(graph, CPP, bool(learning))
        learned = [place for place, flag in enumerate(traits.learned) if flag and learning]
        totals = [f"total[{place}] +=" for place in learned]
        backward += _CPP_BACKWARD.format(
            kind=kind,
            replays=str(traits.replays[learning]).lower(),
            saved=traits.saved[learning],
            learns=" || ".join(f"place == {place}" for place in learned) or "false",
            replay=lines(
                replay, each("state", states) + each("saved", traits.saved[learning]), " " * 6
            ),
            adjoint=lines(adjoint, ["return", *each("grad_state", states), *totals], " " * 6),
        )
    step = lines(Body(graph, CPP, graph.results, {}), ["return", *each("state", states)], " " * 4)
    name = struct_name(graph.name)
    return _HEADER.format(
        name=name, traits=traits, usual=usual_options, step=step, backward=backward
    )


def triton(graph: Graph) -> str:
    states = graph.states

    def lines(body: Body, *returned: str | list[str]) -> str:
        parts = (each if isinstance(each, str) else _tuple(each) for each in returned)
        return indented([*body.lines, f"return {', '.join(parts)}"], " " * 4)

    backward = ""
    for learning, kind in enumerate(KINDS):
        replay, adjoint = passes(graph, TRITON, bool(learning))
        grad_x, *grads = adjoint.results
        shares = iter(grads[states:])
        # Triton has no empty tuples, so x fills the places that nobody reads.
        totals = [next(shares) if learning and each is not None else "x" for each in graph.learned]
        backward += _TRITON_BACKWARD.format(
            kind=kind.lower(),
            replay=lines(replay, replay.results[:states], replay.results[states:] or ["x"]),
            adjoint=lines(adjoint, grad_x, grads[:states], totals),
        )
    body = Body(graph, TRITON, graph.results, {})
    step = lines(body, body.results[0], body.results[1:])
    maths = _MATHS * ("maths." in step + backward)
    text = _MODULE.format(name=struct_name(graph.name), maths=maths, step=step, backward=backward)
    # Older versions of Triton tell functions that are passed to a kernel apart by name alone.
    return f'{text}\n\nDIGEST = "{hashlib.sha256(text.encode()).hexdigest()[:16]}"\n'


def _tuple(items: list[str]) -> str:
    return f"({', '.join(items)}{',' * (len(items) == 1)})"
