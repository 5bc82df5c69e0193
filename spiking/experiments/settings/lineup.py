"""The models of a comparison, each with its name and its share of the flags."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from spiking.experiments.settings import (
    DEFAULT_MODEL,
    Settings,
    SettingsError,
    key_of,
    make_settings,
    settings_file,
    settings_of,
)


@dataclass(frozen=True)
class Entry:
    name: str
    settings: Settings  # With the first seed.
    may_shorten: bool

    def folder(self, seed: int) -> str:
        """Within the comparison's. It stays the same when models or seeds are added."""
        scaling = f"-{self.settings.normalize}" * (self.settings.normalize != "train")
        return f"{_slug(self.name)}{scaling}/seed-{seed}"


def entries(
    models: Sequence[str], scalings: Sequence[str], flags: Mapping[str, Any], dataset: str | None
) -> list[Entry]:
    """Each model under each scaling. A model may be a settings file, whose name it takes."""
    files = {_name(each): _flags_of(each) for each in models}
    if len({_slug(name).casefold() for name in files}) < len(models):
        raise SettingsError(
            "--model: two models have the same name. To compare one model's settings, put each in a"
            " TOML file of its own name, and give those as --model."
        )
    known = {name: settings_of(own.get("model", DEFAULT_MODEL)) for name, own in files.items()}
    shared = {flag: _shared_out(flag, flags.get(flag) or (), known) for flag in ("set", "tune")}
    seed = flags.get("seed") or 0
    fold_seed = seed if flags.get("fold_seed") is None else flags["fold_seed"]
    found = []
    for scaling in dict.fromkeys(scalings) or [None]:
        for name, stored in files.items():
            typed = dict(flags, normalize=scaling, seed=seed, fold_seed=fold_seed)
            typed |= {flag: own[name] for flag, own in shared.items()}
            if "epochs" not in known[name]:
                typed["epochs"] = None
            merged = settings_file.overridden(stored, typed, dataset)
            settings = replace(make_settings(merged, lambda: dataset), permutations=None)
            found.append(Entry(name, settings, not settings_file.sets_length(merged)))
    return found


def _name(model: str) -> str:
    return Path(model).stem if model.lower().endswith(".toml") else model.rpartition(":")[2]


def _slug(name: str) -> str:
    return re.sub(r"[^\w-]+", "-", name).strip("-") or "model"


def _flags_of(model: str) -> dict[str, Any]:
    is_file = model.lower().endswith(".toml")
    return settings_file.read(Path(model)) if is_file else {"model": model, "set": []}


def _shared_out(
    flag: str, assignments: Sequence[str], known: Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """KEY=VALUE goes to each model that has KEY, unless MODEL.KEY=VALUE gives it another."""
    found: dict[str, dict[str, str]] = {name: {} for name in known}
    for each in sorted(assignments, key=lambda each: "." in key_of(each)):
        owner, _, key = key_of(each).rpartition(".")
        if [*map(key_of, assignments)].count(key_of(each)) > 1:
            raise SettingsError(f"--{flag} {each}: {key_of(each)} is given twice. Keep one.")
        if owner and owner not in known:
            raise SettingsError(f"--{flag} {each}: the models are named {', '.join(known)}.")
        if not (takers := [owner] if owner else [name for name in known if key in known[name]]):
            raise SettingsError(f"--{flag} {each}: none of the models has a setting {key!r}.")
        for name in takers:
            found[name][key] = each.strip().removeprefix(f"{owner}.")
    return {name: list(own.values()) for name, own in found.items()}
