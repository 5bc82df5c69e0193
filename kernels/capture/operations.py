"""Sees each of torch's operations at the dispatcher, and puts it on the tape without its writes."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from spiking.kernels.capture import normal_forms as forms
from spiking.kernels.capture.fingerprint import Fingerprint
from spiking.kernels.capture.memory import type_of
from spiking.kernels.capture.special_calls import tensors_in
from spiking.kernels.ir.network import Refusal, name_of, values_in
from spiking.kernels.ir.primitives import Constant, broadcast_like

if TYPE_CHECKING:
    from spiking.kernels.capture.tape import Tape


class Operations(Fingerprint):
    """The tape's view of the dispatcher."""

    def __init__(self, tape: "Tape") -> None:
        super().__init__()
        self.tape = tape

    def run(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Runs one of torch's operations, and records it."""
        if sys.version_info >= (3, 12):  # There, each switch instruments all code anew.
            return self._run(func, args, kwargs)
        tracer = sys.gettrace()
        sys.settrace(None)  # The observer ignores this code, but would halve its speed.
        try:
            return self._run(func, args, kwargs)
        finally:
            sys.settrace(tracer)

    def _run(self, func: Any, args: Any, kwargs: Any) -> Any:
        if not self.tape.dry and not self.tape.functions.in_backward:
            self.note(func, args)
        if self.tape.refusal or self.tape.lifting or func.namespace in ("prim", "profiler"):
            return func(*args, **kwargs)
        finish: Callable[[Any], object] | None = None
        with self.tape.guarded():
            finish = self._prepared(func, args, kwargs)
        made = (
            self.tape.special.dry_run(func, args, kwargs)
            if self.tape.dry
            else func(*args, **kwargs)
        )
        if finish is not None:
            with self.tape.guarded():
                finish(made)
        return made

    def _prepared(self, func: Any, args: Any, kwargs: Any) -> Callable[[Any], object]:
        """Reads the arguments before the operation can change them. The rest needs its results."""
        name = name_of(func)
        if any(True for _ in tensors_in(kwargs.values())):
            raise Refusal(
                "passes a tensor by a keyword such as `out`",
                self.tape.origin(name),
                "Use its result.",
            )
        if self.tape.dry:
            self._label()
        if special := self.tape.special.prepared(func, args, kwargs):
            return special
        if name in ("lift_fresh", "lift_fresh_copy") and not self.tape.memories.alias(args[0]):
            return self._constant
        if (fill := forms.fill_of(name, args)) is not None:
            like = self.tape.value(args[0]) if self.tape.dry and name.endswith("_like") else None
            return lambda made: self.tape.memories.add(
                made, self.tape.filled(type_of(made), fill, like)
            )
        if name in ("detach", "detach_"):
            source = self.tape.alias(args[0])
            return lambda made: self.tape.memories.add_twin(source, made)
        if func.is_view or name in forms.UNMARKED_VIEWS or torch.Tag.inplace_view in func.tags:
            return self._prepared_view(func, args)
        if func._schema.is_mutable:
            return self._prepared_write(func, args, kwargs)
        given = self.tape.values(args)
        if (
            torch.Tag.data_dependent_output in func.tags
            or torch.Tag.dynamic_output_shape in func.tags
        ):
            masks = [
                each for each in values_in(given[1:]) if each.dtype in (torch.bool, torch.uint8)
            ]
            self.tape.look_at(
                masks if name == "index" else values_in(given),
                "branches on a tensor, or reads its value",
            )
        return lambda made: self.tape.record(func, given, kwargs, made, args)

    def _constant(self, made: Tensor) -> None:
        value = type_of(made)
        if made.numel() == 1:
            value = self.tape.filled(value, made.item())
        else:
            self.tape.emit(Constant.of(made), [], [value])
        self.tape.memories.add(made, value)

    def _prepared_view(self, func: Any, args: Any) -> Callable[[Any], object]:
        source, name = self.tape.alias(args[0]), name_of(func).removesuffix("_")
        in_place, root = func._schema.is_mutable, source.memory.root
        if in_place and (name not in forms.RESHAPES | forms.TRANSPOSES or root.leaf is args[0]):
            raise Refusal("changes a tensor's shape or memory in place", self.tape.origin(name))
        if name == "as_strided" and (
            source.memory.path or (root.leaf is not None and root.leaf.storage_offset())
        ):
            raise Refusal("takes a view by strides", self.tape.origin(name))
        before = (
            [torch.empty(args[0].shape, dtype=args[0].dtype, device="meta"), *args[1:]]
            if in_place
            else args
        )

        def finish(made: Any) -> None:
            several = not isinstance(made, Tensor)
            tensors = list(made) if several else [made]
            if tensors:
                self.tape.memories.add_views(
                    source, tensors, forms.view_of(func, before, tensors), several
                )
            if (
                source.memory.content.requires_grad
                and self.tape.learns
                and not torch.is_grad_enabled()
            ):
                for each in () if self.tape.functions.inside else tensors:
                    self.tape.memories.add_twin(self.tape.alias(each), each)

        return finish

    def _prepared_write(self, func: Any, args: Any, kwargs: Any) -> Callable[[Any], object]:
        name, written = (
            name_of(func),
            [a.alias_info and a.alias_info.is_write for a in func._schema.arguments],
        )
        if not isinstance(args[0], Tensor) or not written[0] or any(written[1:]):
            raise Refusal(
                "uses an operation that changes several tensors in place", self.tape.origin(name)
            )
        alias, target = self.tape.before_writing(args[0]), type_of(args[0])
        if name == "zero_" or (name == "fill_" and not isinstance(args[1], Tensor)):
            new = self.tape.filled(
                target,
                0 if name == "zero_" else args[1],
                self.tape.value(args[0]) if self.tape.dry else None,
            )
        elif name in ("copy_", "fill_"):
            new = self.tape.value(args[1])
            if self.tape.dry:
                new = forms.cast(self.tape.emit, new, target.like(new.shape))
                new = self.tape.emit(
                    broadcast_like, [new, self.tape.value(args[0])], [new.like(target.shape)]
                )[0]
        else:
            op, given = forms.functional_of(func), self.tape.values(args)
            new = self.tape.computed(
                op, given, target.like(dtype=forms.dtype_before_writing(op, args)), kwargs
            )
            if (
                new.requires_grad
                and torch.is_grad_enabled()
                and name_of(op) not in forms.SAVE_NOTHING
            ):
                self.tape.mark_saved(tensors_in(args))
        self.tape.write(alias, forms.cast(self.tape.emit, new, target))
        return lambda _: None

    def _label(self) -> None:
        """Names values after the user's variables, for the generated code."""
        for frame in self.tape.observer.frames():
            for name, held in frame.f_locals.items():
                alias = self.tape.memories.alias(held) if type(held) is Tensor else None
                if alias and alias.value and not alias.value.name:
                    alias.value.name = name
