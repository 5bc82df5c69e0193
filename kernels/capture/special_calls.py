"""The operations that the tape cannot take as they are: random draws, batch norm, and masks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.capture import normal_forms as forms
from spiking.kernels.capture.memory import type_of
from spiking.kernels.ir.network import Refusal, Value, frozen, name_of
from spiking.kernels.ir.primitives import Blank, Draw, aten, batch_norm_of_batch

if TYPE_CHECKING:
    from spiking.kernels.capture.tape import Tape

Finish = Callable[[Any], object]
_BATCH_NORMS = (
    "native_batch_norm",
    "cudnn_batch_norm",
    "miopen_batch_norm",
    "_native_batch_norm_legit",
)
# In a dry run, the results of these have the type of their first argument.
_DRAWN_IN_KIND = ("bernoulli", "poisson", "normal", "binomial", "_standard_gamma")


def tensors_in(args: Iterable[Any]) -> Iterator[Tensor]:
    """Those among an operation's arguments."""
    for each in args:
        if isinstance(each, Tensor):
            yield each
        elif isinstance(each, list | tuple):
            yield from (item for item in each if isinstance(item, Tensor))


def is_dense(tensor: Tensor) -> bool:
    """Whether each of its elements has a place of its own, with no gaps between."""
    order = sorted(range(tensor.dim()), key=tensor.stride().__getitem__)
    expected = 1
    for axis in order:
        if tensor.shape[axis] > 1 and tensor.stride(axis) != expected:
            return False
        expected *= tensor.shape[axis]
    return True


def _is_draw(func: Any, args: Any, kwargs: Any) -> bool:
    if torch.Tag.nondeterministic_seeded not in func.tags:
        return False
    names = [each.name for each in func._schema.arguments]
    given = dict(zip(names, args, strict=False)) | kwargs
    return not any(name in names and not given.get(name) for name in ("dropout_p", "dropout"))


class _Masked(NamedTuple):
    """`whole[mask]`, whose length depends on the data. It is kept at the size of the whole."""

    tensor: Tensor
    whole: Value
    mask: Value


class SpecialCalls:
    """Each method reads an operation's arguments, and returns what records it once it has run."""

    def __init__(self, tape: "Tape") -> None:
        self._tape = tape
        self._masked: dict[int, _Masked] = {}
        self.generators: dict[torch.Generator, Tensor] = {}  # Those named, with their first states.

    def prepared(self, func: Any, args: Any, kwargs: Any) -> Finish | None:
        """None for an ordinary operation."""
        name = name_of(func)
        if _is_draw(func, args, kwargs):
            return self._draw(func, args, kwargs)
        if name in _BATCH_NORMS and len(args) == 8:
            return self._batch_norm(*args)
        if name in ("index", "index_put_", "index_put", "_index_put_impl_") and len(args[1]) == 1:
            mask = args[1][0]
            if (
                mask is not None
                and mask.dtype == torch.bool
                and mask.shape == args[0].shape[: mask.dim()]
            ):
                return self._by_mask(name, *args)
        if self._masked and any(each._cdata in self._masked for each in tensors_in(args)):
            return self._on_masked(func, args, kwargs)
        return None

    def dry_run(self, func: Any, args: Any, kwargs: Any) -> Any:
        """The operation's result, without a random draw. Only its type matters."""
        if not func.is_view and not func._schema.is_mutable:
            # The tensors of torch.export hold no values.
            args = torch.utils._pytree.tree_map_only(Tensor, _real, args)
        name = name_of(func)
        if name in _BATCH_NORMS or not _is_draw(func, args, kwargs):
            return func(*args, **kwargs)
        if func._schema.is_mutable:
            return args[0]
        if name == "native_dropout":
            return args[0].clone(), torch.ones_like(args[0], dtype=torch.bool)
        kwargs = {key: each for key, each in kwargs.items() if key != "generator"}
        if name.endswith("_like"):
            return torch.zeros_like(args[0], **kwargs)
        if name in _DRAWN_IN_KIND and (tensors := list(tensors_in(args))):
            return torch.zeros_like(torch.broadcast_tensors(*tensors)[0])
        if name in ("rand", "randn", "randint", "normal"):
            return torch.zeros(
                args[-1], **{"dtype": torch.int64 if name == "randint" else None} | kwargs
            )
        raise Refusal(
            "draws random numbers in a way that cannot be traced", self._tape.origin(name)
        )

    def _draw(self, func: Any, args: Any, kwargs: Any) -> Finish:
        tape, name = self._tape, name_of(func)
        for each in (*args, *kwargs.values()):
            if isinstance(each, torch.Generator) and each not in self.generators:
                self.generators[each] = each.get_state()
        first = args[0] if isinstance(args[0], Tensor) else None
        if first is not None and (
            func._schema.is_mutable or name.endswith("_like") or name == "native_dropout"
        ):
            blank = Blank(tuple(first.shape), first.stride(), first.dtype, first.device)
            if name == "native_dropout":
                return self._dropout(Draw(func, blank), *args)
            if any(a.alias_info and a.alias_info.is_write for a in func._schema.arguments[1:]):
                raise Refusal(
                    "uses an operation that changes several tensors in place", tape.origin(name)
                )
            op, given = Draw(func, blank), tape.values(args[1:])
            if func._schema.is_mutable:
                alias = tape.before_writing(first)
                tape.write(alias, tape.emit(op, given, [type_of(first)], False, kwargs)[0])
                return lambda _: None
        else:
            strides = first.stride() if first is not None and is_dense(first) else None
            op, given = Draw(func, None, strides), tape.values(args)
        return lambda made: tape.record(op, given, kwargs, made)

    def _dropout(self, draw: Draw, x: Tensor, share: float, train: bool | None) -> Finish:
        """A GPU's dropout is one operation. Its mask does not depend on the input."""
        tape, value = self._tape, self._tape.value(x)

        def finish(made: Sequence[Tensor]) -> None:
            _, mask = tape.emit(draw, [share, train], list(map(type_of, made)), True)
            gain = 1.0 if train is False else 0.0 if share == 1 else 1 / (1 - share)
            kept = tape.computed(aten.mul.Tensor, [value, mask], type_of(x))
            tape.assign(made[0], tape.computed(aten.mul.Tensor, [kept, gain], type_of(x)))
            tape.assign(made[1], mask)

        return finish

    def _batch_norm(
        self, x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, *settings: Any
    ) -> Finish:
        """In training it moves the running statistics, though its schema does not say so."""
        tape, (training, momentum, eps) = self._tape, settings
        given = tape.values([x, weight, bias])
        running = [] if mean is None else [mean, variance]
        olds = tape.values(running)
        aliases = [tape.before_writing(each) for each in running if training]

        def finish(made: Sequence[Tensor]) -> None:
            y = type_of(made[0], any(each is not None and each.requires_grad for each in given))
            if training:
                exact = torch.promote_types(x.dtype, torch.float32)
                moments = [Value(tuple(x.shape[1:2]), exact, x.device) for _ in range(2)]
                tape.emit(batch_norm_of_batch, [*given, eps], [y, *moments], True)
                for alias, old, new in zip(aliases, olds, moments, strict=False):
                    kept = tape.computed(aten.mul.Tensor, [old, 1 - momentum], old.like(fill=None))
                    step = tape.computed(aten.mul.Tensor, [new, momentum], new.like())
                    step = forms.cast(tape.emit, step, old)
                    tape.write(
                        alias, tape.computed(aten.add.Tensor, [kept, step], old.like(fill=None))
                    )
            else:
                tape.emit(aten.batch_norm.default, [*given, *olds, False, 0.0, eps, True], [y])
            tape.assign(made[0], y)
            for other in made[1:]:  # Only autograd reads these.
                tape.memories.add(other, type_of(other))
            tape.mark_saved(tensors_in([x, weight]) if y.requires_grad else ())

        return finish

    def _by_mask(self, name: str, x: Tensor, indices: Any, *rest: Any) -> Finish | None:
        """`x[mask]` and `x[mask] = y`, which touch each element alone."""
        tape, mask, whole = self._tape, self._tape.value(indices[0]), self._tape.value(x)
        masked = self._masked.get(rest[0]._cdata) if rest else None
        if name == "index":
            if mask.shape != whole.shape:
                return None
            safe = self._only_where(mask, whole)
            return lambda made: self._masked.update({made._cdata: _Masked(made, safe, mask)})
        if any(rest[1:2]) or not (_same(masked.mask, mask) if masked else rest[0].numel() == 1):
            return None
        if len(mask.shape) < x.dim():
            shape = (*mask.shape, *[1] * (x.dim() - len(mask.shape)))
            mask = tape.computed(aten.reshape.default, [mask, list(shape)], mask.like(shape))
        source = masked.whole if masked else tape.value(rest[0])
        source = forms.cast(tape.emit, source, whole.like(source.shape if masked else ()))
        new = tape.computed(aten.where.self, [mask, source, whole], type_of(x))
        if name == "index_put":
            return lambda made: tape.assign(made, new)
        tape.write(tape.before_writing(x), new)
        return lambda _: None

    def _only_where(self, mask: Value, value: Value) -> Value:
        """The elements that are left out must not spoil a gradient with a NaN."""
        one = self._tape.filled(value.like(()), 1)
        return self._tape.computed(
            aten.where.self, [mask, value, one], value.like(mask.shape, fill=None)
        )

    def _on_masked(self, func: Any, args: Any, kwargs: Any) -> Finish | None:
        tape, op = self._tape, forms.functional_of(func) if func._schema.is_mutable else func
        parts = [self._masked.get(each._cdata) for each in tensors_in(args) if each.dim()]
        first = parts[0] if parts else None
        if first is None or not all(each and _same(each.mask, first.mask) for each in parts):
            return None
        if name_of(op) not in ("detach", "_to_copy") and torch.Tag.pointwise not in getattr(
            op, "tags", ()
        ):
            return None
        given = list(args)
        for index, each in enumerate(args):
            if isinstance(each, Tensor):
                given[index] = self._masked[each._cdata].whole if each.dim() else tape.value(each)
                if given[index].requires_grad and not each.dim():
                    given[index] = self._only_where(first.mask, given[index])

        def finish(made: Tensor) -> None:
            new = tape.computed(op, given, first.whole.like(dtype=made.dtype, fill=None), kwargs)
            self._masked[made._cdata] = _Masked(made, tape.without_history(new), first.mask)

        return finish

    def unmask(self, tensor: Tensor) -> None:
        """Gives a masked tensor its real length, which is sound only if the mask is fixed."""
        if self._masked and (masked := self._masked.pop(tensor._cdata, None)):
            tape = self._tape
            tape.look_at(
                [masked.mask], "picks elements by a mask, so that a size depends on the data"
            )
            given = [masked.whole, [masked.mask]]
            tape.memories.add(tensor, tape.computed(aten.index.Tensor, given, type_of(tensor)))


def _same(first: Value, second: Value) -> bool:
    """Whether they are one value, or the same pure call made twice."""
    a, b = first.call, second.call
    if first is second or a is None or b is None or a.draws or a.several:
        return first is second
    plain = [frozen([each for each in call.args if type(each) is not Value]) for call in (a, b)]
    alike = (a.op, a.kwargs, plain[0], len(a.operands)) == (
        b.op,
        b.kwargs,
        plain[1],
        len(b.operands),
    )
    return alike and all(map(_same, a.operands, b.operands))


def _real(tensor: Tensor) -> Tensor:
    if type(tensor) in (Tensor, torch.nn.Parameter):
        return tensor
    return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
