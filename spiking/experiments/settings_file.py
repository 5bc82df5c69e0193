"""Settings as TOML: the command's flags, and under `[set]` the model's."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import tomli_w

from spiking.datasets import text
from spiking.experiments.files import check_format
from spiking.experiments.settings import Settings, SettingsError

FORMAT = 1
_TEXTS = ("model", "preset", "protocol", "target", "features", "normalize", "device", "backend")
_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(_TEXTS, ((str,), "text in quotes")),
    **dict.fromkeys(("folds", "epochs", "seed", "format"), ((int,), "a whole number")),
    "threshold": ((int, float), "a number"),
    "refit": ((bool,), "true or false"),
    "test_subjects": ((list,), 'a list of texts, such as ["01", "02"]'),
    "set": ((dict,), "a table, which starts with the line [set]"),
}


def encode(settings: Settings) -> bytes:
    flags = {name: value for name, value in asdict(settings).items() if value is not None}
    flags["set"] = flags.pop("recipe")
    return tomli_w.dumps({"format": FORMAT} | flags).encode()


def read(path: Path) -> dict[str, Any]:
    """The flags by name. `set` holds KEY=VALUE, as `--set` does."""
    try:
        content = path.expanduser().read_bytes()
        stored = tomllib.loads(content.decode(text.marked_encoding(content[:4])))
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise SettingsError(f"{path} is not TOML in UTF-8: {error}.") from error
    flags = {key.replace("-", "_"): value for key, value in stored.items()}
    try:
        check_format(path, flags.pop("format", FORMAT), FORMAT)
    except ValueError as error:
        raise SettingsError(str(error)) from error
    for key, value in flags.items():
        if key not in _KINDS:
            raise SettingsError(
                f"{path}: {key} is none of {', '.join(_KINDS)}. A model's settings go under [set]."
            )
        kinds, wanted = _KINDS[key]
        texts = not isinstance(value, list) or all(isinstance(each, str) for each in value)
        if type(value) not in kinds or not texts:
            raise SettingsError(f"{path}: {key} must be {wanted}; got {value!r}.")
    if "threshold" in flags:
        flags["threshold"] = float(flags["threshold"])
    return flags | {
        "set": [f"{key}={_typed(value)}" for key, value in flags.get("set", {}).items()]
    }


def overridden(stored: Mapping[str, Any], typed: Mapping[str, Any]) -> dict[str, Any]:
    """What was typed outranks the file."""
    given = {name: value for name, value in typed.items() if value is not None}
    changed = _keys(given.get("set", [])) + ["epochs"] * ("epochs" in given)
    kept = [each for each in stored["set"] if _keys([each])[0] not in changed]
    outdated = ["epochs"] * ("epochs" in changed)
    if given.get("protocol", stored.get("protocol")) != stored.get("protocol"):
        outdated += ["folds", "test_subjects"]
    rest = {name: value for name, value in stored.items() if name not in outdated}
    return rest | given | {"set": [*kept, *given.get("set", [])]}


def _keys(assignments: Sequence[str]) -> list[str]:
    return [each.partition("=")[0].strip() for each in assignments]


def _typed(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
