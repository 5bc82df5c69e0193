"""The source file of a tiled step: one header for C++ and CUDA, and one module for Triton.

Each has the step, and two backward passes: with fixed coefficients, and with learned ones. The
loops around them are csrc/cpu/loops/scan.h, csrc/cuda/scan_kernels.h and triton_scan.py.
"""

import hashlib
from collections.abc import Sequence

from spiking.kernels.codegen.emit import CPP, TRITON, Body, identifier, indented, passes
from spiking.kernels.ir import analysis
from spiking.kernels.ir.step import Step

_HEADER = """\
// Generated from the step function of {name}. Do not edit.
#pragma once

namespace spiking {{

struct {name}Step {{
  static constexpr int kStates = {traits.states}, kCoefficients = {traits.coefficients}, \
kNumbers = {traits.numbers};
  static constexpr int kInputs = {inputs}, kOutputs = {outputs};
  static constexpr bool kHasOutput = {has_output};
  static constexpr Index kUsualOptions = {usual};
  static constexpr SPIKING_INLINE bool uniform(int index) {{ return {uniform}; }}
  static constexpr SPIKING_INLINE bool has_gradient(int index) {{ return {has_gradient}; }}

  template <class V>
  static SPIKING_INLINE void step(Index options, const V* x, V* state, const V* coefficient,
                                  const V* number, V* output) {{
{step}
  }}
{backward}}};

}}  // namespace spiking
"""
_CPP_BACKWARD = """
  struct {kind} {{
    static constexpr bool kReplays = {replays};
    static constexpr int kSaved = {saved};
    static constexpr SPIKING_INLINE bool learns(int index) {{ return {learns}; }}

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {{
{replay}
    }}

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {{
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
MATHS = "\nfrom spiking.kernels.backends.triton import triton_maths as maths\n"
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
    """A C++ name for the step of a neuron with this name."""
    return "".join(word[:1].upper() + word[1:] for word in identifier(name).split("_")) or "My"


def cpp_lines(body: Body, targets: Sequence[str], margin: str) -> str:
    """The body, and a statement for each result that begins with its target."""
    pairs = zip(targets, body.results, strict=True)
    return indented([*body.lines, *(f"{target} {text};" for target, text in pairs)], margin)


def cpp(step: Step, usual_options: int = 0) -> str:
    """The header of a tiled step."""
    traits = analysis.traits(step)

    def each(array: str, flags: Sequence[bool], sign: str = "=") -> list[str]:
        return [f"{array}[{index}] {sign}" for index, flag in enumerate(flags) if flag]

    states, backward = [True] * traits.states, ""
    for learning, kind in enumerate(KINDS):
        replay, adjoint = passes(step, CPP, bool(learning))
        learned = [flag and bool(learning) for flag in traits.learned]
        saved = each("saved", [True] * traits.saved[learning])
        gradients = each("grad_x", traits.inputs) + each("grad_state", states)
        backward += _CPP_BACKWARD.format(
            kind=kind,
            replays=str(traits.replays[learning]).lower(),
            saved=traits.saved[learning],
            learns=_one_of(learned),
            replay=cpp_lines(replay, each("state", states) + saved, " " * 6),
            adjoint=cpp_lines(adjoint, gradients + each("total", learned, "+="), " " * 6),
        )
    results = each("output", [True] * traits.outputs) + each("state", states)
    return _HEADER.format(
        name=struct_name(step.name),
        traits=traits,
        inputs=len(traits.inputs),
        outputs=max(1, traits.outputs),
        has_output=str(traits.outputs > 0).lower(),
        usual=usual_options,
        uniform=_one_of(traits.uniform),
        has_gradient=_one_of(traits.inputs),
        step=cpp_lines(Body(step, CPP, step.results, {}), results, " " * 4),
        backward=backward,
    )


def _one_of(flags: Sequence[bool]) -> str:
    return " || ".join(f"index == {index}" for index, flag in enumerate(flags) if flag) or "false"


def triton_lines(body: Body, *returned: Sequence[str]) -> str:
    """The body, and a return of these tuples. Triton has no empty ones, so x[0] fills those."""
    tuples = (f"({', '.join(each or ['x[0]'])}{',' * (len(each) < 2)})" for each in returned)
    return indented([*body.lines, f"return {', '.join(tuples)}"], " " * 4)


def triton(step: Step) -> str:
    """The module of a tiled step."""
    states, backward = len(step.updates), ""
    for learning, kind in enumerate(KINDS):
        replay, adjoint = passes(step, TRITON, bool(learning))
        found = iter(adjoint.results)
        learned = step.learned if learning else [None] * len(step.learned)
        roots = step.input_gradients, step.state_gradients, learned
        # x[0] also stands where there is no gradient. Nobody reads it there.
        gradients = [["x[0]" if n is None else next(found) for n in each] for each in roots]
        backward += _TRITON_BACKWARD.format(
            kind=kind.lower(),
            replay=triton_lines(replay, replay.results[:states], replay.results[states:]),
            adjoint=triton_lines(adjoint, *gradients),
        )
    body = Body(step, TRITON, step.results, {})
    forward = triton_lines(body, body.results[:-states], body.results[-states:])
    maths = MATHS * ("maths." in forward + backward)
    text = _MODULE.format(name=struct_name(step.name), maths=maths, step=forward, backward=backward)
    # Older versions of Triton tell functions that are passed to a kernel apart by name alone.
    return f'{text}\n\nDIGEST = "{hashlib.sha256(text.encode()).hexdigest()[:16]}"\n'
