"""Follows Python while a call is recorded: which lines run, and in which turn of which loop."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import nn

from spiking.kernels.capture import bytecode
from spiking.kernels.capture.applies import NativeApplies, PythonApplies
from spiking.kernels.capture.fingerprint import forget_optimisations
from spiking.kernels.capture.reach import Reach
from spiking.kernels.capture.reads import Reads
from spiking.kernels.ir.network import Origin, Refusal

_KERNELS = Path(__file__).parent.parent
_LIBRARIES = tuple(
    f"{Path(str(each.__file__)).parent}" + "/\\"[sys.platform == "win32"] for each in (torch, np)
)
# Code in these takes no part in what is recorded, and neither does what it calls.
_MUTED = (*(str(_KERNELS / name) for name in ("capture", "backends")), "<frozen importlib")
_MODULE_ACCESS = {getattr(nn.Module, f"__{kind}attr__").__code__ for kind in ("get", "set", "del")}
_MODULE_CALL = nn.Module._call_impl.__code__
# torch's own globals are taken as fixed, apart from these.
_HOOKS = {f"_global_{way}{when}_hooks" for way in ("forward", "backward") for when in ("", "_pre")}
_READS_HOOKS = bytecode.Line(globals=_HOOKS, uses={(name, bytecode.ESCAPES) for name in _HOOKS})
_RESEEDING = {"manual_seed", "manual_seed_all", "set_rng_state", "set_state", "fork_rng"}
_NAMED_ACCESS = ("__getattr__", "__getattribute__", "__setattr__", "__delattr__")


@contextmanager
def without_collections() -> Iterator[None]:
    """Inside, Python's garbage collector does not run."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


@dataclass(eq=False)
class LoopRun:
    """One execution of a Python loop, from its first iteration to its last."""

    origin: Origin
    turn: int = 0


class Position(NamedTuple):
    """A point of the code, with the whole stack that led there, and the iterations around it."""

    site: int
    turns: tuple[tuple[LoopRun, int], ...]  # The outermost loop first.


class Listener(Protocol):
    """What the observer tells the tape."""

    def refuse(self, refusal: Refusal) -> None: ...
    def doubt(self, cause: str, origin: Origin) -> None: ...


@dataclass(eq=False, slots=True)
class _Frame:
    frame: FrameType
    facts: bytecode.Facts
    position: Position  # Of the call that made it.
    trusted: bool
    user: "_Frame | None"  # The innermost frame of the user's own code, if this is none.
    modules: tuple[nn.Module, ...]
    runs: dict[int, LoopRun] = field(default_factory=dict)

    def origin(self, function: str = "") -> Origin:
        frame = (self.user or self).frame
        module = id(self.modules[-1]) if self.modules else 0
        return Origin(frame.f_code.co_filename, frame.f_lineno, function, module)

    def _at(self, offset: int) -> Origin:
        lines = (line for start, end, line in self.frame.f_code.co_lines() if start <= offset < end)
        return self.origin()._replace(line=next(lines) or 0) if not self.user else self.origin()

    def turns(self) -> tuple[tuple[LoopRun, int], ...]:
        turns, offset = self.position.turns, self.frame.f_lasti
        for start, end in self.facts.loops:
            if start <= offset <= end:
                run = self.runs.get(start) or self.runs.setdefault(start, LoopRun(self._at(start)))
                turns = (*turns, (run, run.turn))
        return turns


class Observer:
    """`reads` ends up with all that the call could read. `transparent` code is not followed."""

    def __init__(self, root: Any, arguments: Any, transparent: CodeType) -> None:
        self.reads = Reads(roots=[root])
        self._reach, self._transparent = Reach(self.reads, arguments), transparent
        self.listener: Listener
        self.applies: PythonApplies | NativeApplies
        self.own_names: dict[str, Origin] = {}  # The attributes and globals in the user's lines.
        self.outermost: dict[int, nn.Module] = {}  # The modules that no other module has called.
        self.looping: dict[int, nn.Module] = {}  # The modules inside which a loop has run.
        self.scripts: list[Any] = []  # The functions of TorchScript that it can reach.
        self._stack: list[_Frame] = []
        self._muted, self._lost = 0, False
        self._sites: dict[tuple[Any, ...], int] = {}
        self._seen: set[tuple[CodeType, int | None]] = set()
        self._generators: dict[FrameType, dict[int, LoopRun]] = {}

    def follow(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Calls the function. A debugger or a coverage tool does not see inside it."""
        before = sys.gettrace()
        # Callbacks and finalisers would pass for the function's code.
        with without_collections(), self.applies.watching():
            sys.settrace(self._on_call)
            try:
                return function(*args, **kwargs)
            finally:
                sys.settrace(before)
                self._stack.clear()
                self._generators.clear()

    def follow_within(self, function: Callable[..., Any], *args: Any) -> Any:
        """Follows this call too, from within one of the listener's methods."""
        return sys.call_tracing(self._follow_again, (function, args))

    def _follow_again(self, function: Callable[..., Any], args: Any) -> Any:
        sys.settrace(self._on_call)
        return function(*args)

    def note_attributes(self, names: set[str]) -> None:
        """For those that the caller reads on the recorded code's behalf."""
        self._reach.add_names(names)

    def position(self) -> Position:
        if not self._stack:
            return Position(0, ())
        top = self._stack[-1]
        key = top.position.site, top.frame.f_code, top.frame.f_lasti
        return Position(self._sites.setdefault(key, len(self._sites) + 1), top.turns())

    def origin(self, function: str = "") -> Origin:
        return self._stack[-1].origin(function) if self._stack else Origin(function=function)

    def frames(self) -> list[FrameType]:
        """Those outside torch, the innermost first."""
        frames = [each.frame for each in reversed(self._stack)]
        return [each for each in frames if not each.f_code.co_filename.startswith(_LIBRARIES)]

    def _on_call(self, frame: FrameType, *_: Any) -> Any:
        if self._muted or self._lost or frame.f_code is self._transparent:
            return None
        try:
            return self._enter(frame)
        except Exception as error:
            return self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        """An error of ours must not surface in the user's code."""
        self._lost, cause = True, f"could not be followed ({type(error).__name__}: {error})"
        self.listener.refuse(error if isinstance(error, Refusal) else Refusal(cause, self.origin()))

    def _enter(self, frame: FrameType) -> Any:
        code = frame.f_code
        if code.co_name in _NAMED_ACCESS and code.co_argcount > 1:
            self._named_access(frame)
        self.applies.on_call(frame)
        if code.co_filename.startswith(_MUTED) or code in _MODULE_ACCESS:
            self._muted, frame.f_trace_lines = 1, False
            return self._on_muted
        library = code.co_filename.startswith(_LIBRARIES)
        trusted = library or code.co_filename.startswith(str(_KERNELS))
        top = self._stack[-1] if self._stack else None
        if (
            top
            and top.trusted
            and str(frame.f_globals.get("__name__")).partition(".")[0] in sys.stdlib_module_names
        ):
            return None  # torch's own use of the standard library reads nothing of the user's.
        modules, user = (top.modules, top.user or top) if top else ((), None)
        if code is _MODULE_CALL:
            modules = (*modules, frame.f_locals["self"])
            self.outermost[id(modules[0])] = modules[0]
        entry = _Frame(
            frame,
            bytecode.facts(code),
            self.position(),
            trusted,
            user if trusted else None,
            modules,
        )
        if code.co_flags & 0x20:  # A generator goes on with its loops.
            entry.runs = self._generators.setdefault(frame, {})
        self._stack.append(entry)
        if library:
            frame.f_trace_lines = bool(entry.facts.loops)
            if (code, -1) not in self._seen:
                self._seen.add((code, -1))
                for line in entry.facts.lines.values():
                    self._reach.run_line(line, frame, True)
                if code is _MODULE_CALL:
                    self._reach.run_line(_READS_HOOKS, frame, False)
            self._on_torch_call(frame, modules)
        return self._on_event

    def _named_access(self, frame: FrameType) -> None:
        name = frame.f_locals[frame.f_code.co_varnames[1]]
        if isinstance(name, str):
            if frame.f_code.co_name in _NAMED_ACCESS[2:]:
                self.reads.stored.add(name)
            self._reach.add_names({name})

    def _on_torch_call(self, frame: FrameType, modules: tuple[nn.Module, ...]) -> None:
        if frame.f_code.co_name == "checkpoint":
            cause = "uses activation checkpointing"
            self.listener.refuse(Refusal(cause, self.origin(), "Call that part directly."))
        elif frame.f_code is _MODULE_CALL:
            holders = vars(modules[-1]), vars(nn.modules.module)
            names = [f"{a}_backward{b}_hooks" for a in ("", "_global") for b in ("", "_pre")]
            if any(holder.get(name) for holder in holders for name in names):
                cause = f"calls a {type(modules[-1]).__name__} that has a backward hook"
                self.listener.refuse(Refusal(cause, self.origin(), "Remove the hook."))

    def _on_muted(self, frame: FrameType, event: str, _: Any) -> Any:
        if event == "return":
            self._muted = 0
        return self._on_muted

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        if self._lost or not self._stack:  # A generator may outlive the recording.
            return None
        try:
            self._step(frame, event, argument)
        except Exception as error:
            self._give_up(error)
        return self._on_event

    def _step(self, frame: FrameType, event: str, argument: Any) -> None:
        self.applies.on_event(frame, event, argument)
        top = self._stack[-1]
        if event == "line":
            if (start := top.facts.turns.get(frame.f_lasti)) is not None and start in top.runs:
                top.runs[start].turn += 1
                for inner in [each for each in top.runs if each > start]:
                    del top.runs[inner]
                if top.runs[start].turn == 2:
                    self.looping |= {id(each): each for each in top.modules}
            if (key := (frame.f_code, frame.f_lineno)) not in self._seen:
                self._seen.add(key)
                self._on_new_line(top, top.facts.lines.get(frame.f_lineno, bytecode.Line()))
            elif (
                not top.trusted
                and (line := top.facts.lines.get(frame.f_lineno))
                and line.by_any_name
            ):
                self._open(line, frame)
        elif event == "return":
            self._stack.pop()

    def _open(self, line: bytecode.Line, frame: FrameType) -> None:
        if frame.f_code.co_name not in _NAMED_ACCESS:  # There, the name is known.
            self._reach.open(line, frame)

    def _on_new_line(self, top: _Frame, line: bytecode.Line) -> None:
        self._reach.run_line(line, top.frame, top.trusted)
        if not top.trusted:
            self.own_names |= dict.fromkeys(line.names | line.globals, top.origin())
        if not top.trusted and line.by_any_name:
            self._open(line, top.frame)
        if not top.trusted and (reseeds := line.names & _RESEEDING):
            origin, cure = top.origin(reseeds.pop()), "Seed outside the model."
            self.listener.refuse(Refusal("sets the state of a random generator", origin, cure))
        self.scripts += (fresh := self._reach.scripts[len(self.scripts) :])
        forget_optimisations(fresh)
        while self._reach.doubts:
            self.listener.doubt(self._reach.doubts.pop(), top.origin())
