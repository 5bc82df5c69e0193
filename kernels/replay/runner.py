"""Calls the user's code, or a plan that has been shown to equal it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from spiking.kernels import backends
from spiking.kernels.capture.guard import Found, Guard
from spiking.kernels.capture.observer import without_collections
from spiking.kernels.ir.network import Network, Refusal
from spiking.kernels.replay.budget import Budget
from spiking.kernels.replay.compilation import compiled
from spiking.kernels.replay.plan import Plan
from spiking.kernels.replay.recording import OUTSIDE, Recording
from spiking.kernels.replay.verification import AUTOCASTING, verify
from spiking.kernels.tensors.plain import is_recording, is_watched
from spiking.kernels.tensors.provenance import inside_checkpoint

MOST_PLANS = 32
_DRIFTING_CALLS = 3  # After so many in a row that each spoil their own plan, it is a counter.


@dataclass(eq=False)
class _Entry:
    """Without a plan, the code runs as it is. Without a guard, it always does."""

    situation: Hashable
    guard: Guard | None
    plan: Plan | None = None
    refusal: Refusal | None = None


class Runner:
    """Is called as `function` is. Its attributes and weights are reached from `root`."""

    def __init__(self, function: Callable[..., Any], root: Any, strict: bool, backend: str) -> None:
        self.function, self.root, self.strict, self.backend = function, root, strict, backend
        self.entries: list[_Entry] = []  # The latest first.
        self.recordings = 0
        self.has_loops = True  # Until a recording shows otherwise.
        self._budget, self._drifts = Budget(), 0
        self._verified: dict[Hashable, Network | None] = {}
        self._parts: dict[nn.Module, Runner] = {}

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or is_recording() or is_watched():
            return self.function(*args, **kwargs)
        if inside_checkpoint():  # Its second run has to save what its first one did.
            self._refuse(Refusal("runs under activation checkpointing", cure="Call it outside."))
            return self.function(*args, **kwargs)
        mode = _mode(self.root)
        shapes = [each.shape for each in (*args, *kwargs.values()) if type(each) is Tensor]
        self._budget.note(situation := (mode, *shapes))
        known = [each for each in self.entries if each.situation in (situation, mode)]
        for entry in known:
            found = entry.guard.check((args, kwargs)) if entry.guard else None
            if found or not entry.guard:
                return self._run(entry, found, args, kwargs)
        if not _has_lazy_parameters(self.root):
            if self._budget.allows(mode, bool(known)):
                with without_collections():  # They would keep walking through the whole tape.
                    return self._record(situation, mode, args, kwargs)
            if known and known[0].guard and not known[0].refusal and self.has_loops:
                name = known[0].guard.changed_name()
                _warn(
                    Refusal(
                        f"reads {f'`{name}`' if name else 'a value'}, which keeps changing",
                        cure="Keep it in a tensor, or pass it in as one.",
                    )
                )
        return self._run_in_parts(args, kwargs)

    def _run(self, entry: _Entry, found: Found | None, args: Any, kwargs: Any) -> Any:
        self._drifts, plan = 0, entry.plan
        if entry is not self.entries[0]:
            self._keep(entry)
        if entry.refusal:
            self._refuse(entry.refusal)
        if plan is None or found is None or not plan.fits(found):
            return self._run_in_parts(args, kwargs)
        self._budget.earn()
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            return plan.replay(found)  # A graph would repeat the check's work in every replay.
        plan.calls += 1
        is_due = plan.calls.bit_count() == 1
        return self._recheck(plan, found, args, kwargs) if is_due else plan.replay(found)

    def _recheck(self, plan: Plan, found: Found, args: Any, kwargs: Any) -> Any:
        """A second net, for state that no guard can see."""
        same, result = plan.recheck(found, self.function, args, kwargs)
        if not same and plan.can_undo:  # A fingerprint also shows calls that make no difference.
            again = Recording(self.function, self.root, args, kwargs)
            same, result = (
                not again.refusal and hash(again.signature) == plan.signature,
                again.result,
            )
            if same:
                again.undo()
        if not same:
            cause = "depends on something that changes where it cannot be seen, as in native code"
            refusal = Refusal(cause, cure="Pass that in instead. Earlier calls may have missed it.")
            self._keep(_Entry(_mode(self.root), None, None, refusal))
            self._refuse(refusal.alone())
        return plan.replay(found) if same and plan.can_undo else result

    def _record(self, situation: Hashable, mode: Hashable, args: Any, kwargs: Any) -> Any:
        recording = Recording(self.function, self.root, args, kwargs)
        self.recordings += 1
        entry = _Entry(situation, recording.guard, None, recording.refusal)
        drifting = recording.drifting()
        self._drifts = self._drifts + 1 if drifting else 0
        if self._drifts >= _DRIFTING_CALLS:
            cause, origin = (
                f"changes `{drifting[0]}` in every call",
                recording.line_that_names(drifting[0]),
            )
            entry = _Entry(mode, None, None, entry.refusal or Refusal(cause, origin, OUTSIDE))
        try:
            network = None if entry.refusal else self._network_for(recording)
        except Refusal as refusal:
            network, entry.refusal = None, refusal
        entry.plan = Plan(recording, network.function, self) if network else None
        self.has_loops = bool(network or entry.refusal)
        replays = entry.plan is not None and entry.plan.can_undo
        if replays or (entry.refusal and self.strict):
            recording.undo()
        recording.guard.forget_tensors()
        self._keep(entry)
        if entry.refusal:
            entry.refusal = entry.refusal.alone()
            self._refuse(entry.refusal)
            self._find_parts(list(recording.tape.observer.looping.values()))
        # The plan's result rather than the recorded one, so that each call rounds alike.
        return entry.plan.replay(recording.found) if entry.plan and replays else recording.result

    def _network_for(self, recording: Recording) -> Network | None:
        """None if it has no time loop."""
        if (key := recording.signature) not in self._verified:
            network = checked(recording, self.backend)
            self._verified = dict([*self._verified.items(), (key, network)][-MOST_PLANS:])
        return self._verified[key]

    def _keep(self, entry: _Entry) -> None:
        others = [each for each in self.entries if each is not entry]
        self.entries = [entry, *others[: MOST_PLANS - 1]]

    def _refuse(self, refusal: Refusal) -> None:
        if self.strict:
            raise RuntimeError(f"spiking.compile cannot compile this code, since {_told(refusal)}")
        _warn(refusal)

    def _find_parts(self, looping: Sequence[nn.Module]) -> None:
        """The outermost modules with loops of their own may still be compiled, each by itself."""
        looping = [each for each in looping if each is not self.root]
        inner = {inside for each in looping for inside in each.modules() if inside is not each}
        for module in (each for each in looping if each not in inner and each not in self._parts):
            self._parts[module] = Runner(module.forward, module, False, self.backend)

    def _run_in_parts(self, args: Any, kwargs: Any) -> Any:
        parts = {m: r for m, r in self._parts.items() if r.has_loops and "forward" not in vars(m)}
        for module, runner in parts.items():
            vars(module)["forward"] = runner
        try:
            return self.function(*args, **kwargs)
        finally:
            for module in parts:
                vars(module).pop("forward", None)


def checked(recording: Recording, backend: str) -> Network | None:
    """The compiled network, or None without a time loop. It raises a `Refusal` if it is wrong."""
    try:
        network, loops, unrolled = compiled(recording, backend)
        for loop in unrolled if not loops else ():
            raise Refusal(
                f"has a loop that {loop.cause}", loop.cause.origin, "Make its steps alike."
            )
        if loops:
            verify(recording, network)
        return network if loops else None
    except Refusal:
        raise
    except Exception as error:
        if backend != "auto":
            raise
        raise Refusal(f"could not be compiled ({type(error).__name__}: {error})") from error
    finally:
        if recording.network.draws:
            recording.random_after.restore()


def _mode(root: Any) -> Hashable:
    casts = [torch.is_autocast_enabled(d) and torch.get_autocast_dtype(d) for d in AUTOCASTING]
    gradients = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    defaults = torch.get_default_dtype(), torch.get_default_device()
    return getattr(root, "training", None), *gradients, *casts, *defaults


def _has_lazy_parameters(root: Any) -> bool:
    return isinstance(root, nn.Module) and any(map(nn.parameter.is_lazy, root.parameters()))


def _told(refusal: Refusal) -> str:
    return f"it {refusal}. {refusal.cure}".strip()


def _warn(refusal: Refusal) -> None:
    backends.warn_once(f"spiking.compile runs some code as it is written, since {_told(refusal)}")
