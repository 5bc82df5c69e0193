"""Settings as TOML: the command's flags, and under `[set]` the model's."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import tomli_w

from spiking.datasets.formats import text
from spiking.experiments.files import check_format, write_atomically
from spiking.experiments.settings import (
    DEFAULT_MODEL,
    Settings,
    SettingsError,
    key_of,
    make_recipe,
    outranked,
)
from spiking.models.table import RECIPES

FORMAT = 1
# What runs meant before they could say it, and presets or defaults now set otherwise.
ONCE_IMPLIED = {"scale_trials": True, "keep_bad": True, "grid_only": True}
_TEXTS = ("model", "preset", "protocol", "target", "features", "normalize", "device", "backend")
FLAGS: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(_TEXTS, ((str,), "text in quotes")),
    **dict.fromkeys(
        ("folds", "epochs", "seed", "fold_seed", "permutations"), ((int,), "a whole number")
    ),
    "threshold": ((int, float), "a number"),
    **dict.fromkeys(("refit", "weights"), ((bool,), "true or false")),
    "test_subjects": ((list,), 'a list of texts, such as ["01", "02"]'),
    "tune": ((list,), 'a list of texts, such as ["l2=0.1,1,10"]'),
    "set": ((dict,), "a table, which starts with the line [set]"),
}


def encode(settings: Settings) -> bytes:
    flags = {name: value for name, value in asdict(settings).items() if value is not None}
    flags["set"] = {
        key: each for key, each in flags.pop("recipe").items() if key not in settings.grid
    }
    return tomli_w.dumps({"format": FORMAT} | flags).encode()


def add(path: Path, flags: Mapping[str, Any]) -> None:
    """The rest stays as it is, since what a run's file does not mention tells its age."""
    stored = tomllib.loads(path.read_text(encoding="utf-8"))
    write_atomically(path, tomli_w.dumps(stored | dict(flags)).encode())


def read(path: Path) -> dict[str, Any]:
    """The flags by name. `set` holds KEY=VALUE, as `--set` does."""
    try:
        content = path.expanduser().read_bytes()
        stored = tomllib.loads(content.decode(text.marked_encoding(content[:4])))
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{path} is not TOML in UTF-8: {error}.") from error
    flags = {key.replace("-", "_"): value for key, value in stored.items()}
    if len(flags) < len(stored):
        raise SettingsError(f"{path} has one flag in two spellings: keep one.")
    recipe = RECIPES.get(str(flags.get("model"))) if "format" in flags else None
    try:
        check_format(path, flags.pop("format", FORMAT), FORMAT)
    except ValueError as error:
        raise SettingsError(str(error)) from error
    for key, value in flags.items():
        if key not in FLAGS:
            raise SettingsError(
                f"{path}: {key} is none of {', '.join(FLAGS)}. A model's settings go under [set]."
            )
        kinds, wanted = FLAGS[key]
        texts = not isinstance(value, list) or all(isinstance(each, str) for each in value)
        if type(value) not in kinds or not texts:
            raise SettingsError(f"{path}: {key} must be {wanted}; got {value!r}.")
    if "threshold" in flags:
        flags["threshold"] = float(flags["threshold"])
    own = flags.get("set", {})
    if recipe and {"part", "part_seconds", "without", "balance"} <= set(own):  # As a run stores it.
        unsaid = [name for name in ONCE_IMPLIED if name not in _keys(flags.get("tune", []))]
        own = {name: ONCE_IMPLIED[name] for name in unsaid if hasattr(recipe, name)} | own
    return flags | {"set": [f"{key}={_typed(value)}" for key, value in own.items()]}


def overridden(
    stored: Mapping[str, Any], typed: Mapping[str, Any], dataset: str | None
) -> dict[str, Any]:
    """What was typed outranks the file. So does a typed preset, unless it is the file's own."""
    given = {name: value for name, value in typed.items() if value is not None}
    replaced = _keys([*given.get("set", []), *given.get("tune", [])])
    replaced += ["epochs"] * ("epochs" in given)
    if given.get("preset", stored.get("preset")) != stored.get("preset"):
        model = given.get("model", stored.get("model", DEFAULT_MODEL))
        preset = make_recipe(model, preset=given["preset"]).presets[given["preset"]]
        stored = _without_preset(stored)
        replaced += preset.settings
        stored = outranked(stored, preset.flags if preset.dataset == dataset else {})
    lists = {
        name: [each for each in stored.get(name, []) if key_of(each) not in replaced]
        + [*given.get(name, [])]
        for name in ("set", "tune")
    }
    rest = {
        name: value for name, value in stored.items() if name != "epochs" or name not in replaced
    }
    return outranked(rest, given) | lists


def _without_preset(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """A run's file spells out what its preset gave, and none of that belongs to another preset."""
    recipe = RECIPES.get(stored.get("model", DEFAULT_MODEL))
    if not recipe or not (preset := recipe.presets.get(stored.get("preset", ""))):
        return stored
    given = {f"{name}={value}" for name, value in preset.settings.items()}
    flags = {name: value for name, value in stored.items() if preset.flags.get(name) != value}
    return flags | {"set": [each for each in stored["set"] if each not in given]}


def sets_length(flags: Mapping[str, Any]) -> bool:
    """Whether they say how long a segment is."""
    return not {"frames", "seconds"}.isdisjoint(
        _keys([*(flags.get("set") or []), *(flags.get("tune") or [])])
    )


def _keys(assignments: Sequence[str]) -> list[str]:
    return list(map(key_of, assignments))


def _typed(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
