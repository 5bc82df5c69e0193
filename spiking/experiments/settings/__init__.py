"""The choices that define a study, checked before any data is read."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import torch

from spiking.datasets.collection import Choices
from spiking.datasets.trial import warn
from spiking.experiments.settings.protocols import PROTOCOLS
from spiking.kernels import backends
from spiking.models import own
from spiking.models.common.recipe import GradientRecipe, Recipe
from spiking.models.table import RECIPES, recipe_of

DEFAULT_MODEL = "eescn"
NORMALIZATIONS = {
    "train": "by each fold's training data",
    "subject": "per person, by their own unlabelled recordings (the test person's too)",
}
_FEWEST_PERMUTATIONS = 19  # That can give a p of 0.05.
_PARSERS: dict[type, tuple[Callable[[Any], Any], str]] = {
    int: (int, "a whole number"),
    float: (float, "a number"),
    bool: (lambda text: {"true": True, "false": False}[str.lower(text)], "true or false"),
    str: (str.strip, "its value"),
}


class SettingsError(ValueError):
    """A flag cannot be honoured. The message names it and the cure."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    model: str
    recipe: Recipe
    preset: str | None = None
    protocol: str = "loso"
    folds: int | None = None
    test_subjects: list[str] | None = None
    target: str | None = None
    threshold: float | None = None
    features: str | None = None
    normalize: str = "train"
    seed: int = 0
    device: str = "cpu"
    backend: str = "auto"
    refit: bool = False
    weights: bool = True
    fold_seed: int | None = None
    permutations: int | None = None
    tune: list[str] | None = None  # Each is KEY=A,B,C. The recipe has the first of each.

    def __post_init__(self) -> None:
        if self.device == "auto":
            object.__setattr__(self, "device", "cuda" if torch.cuda.is_available() else "cpu")
        _check_choice("--protocol", self.protocol, PROTOCOLS)
        _check_choice("--normalize", self.normalize, NORMALIZATIONS)
        _check_choice("--backend", self.backend, backends.NAMES)
        if self.folds is not None and not PROTOCOLS[self.protocol].takes_folds:
            raise SettingsError(
                f"--folds does not apply to {self.protocol}, whose folds are fixed: leave it out,"
                " or use --protocol subject-kfold or trial-kfold."
            )
        if self.test_subjects is not None and (self.protocol != "subject-holdout" or self.folds):
            raise SettingsError("--test-subjects needs --protocol subject-holdout, and no --folds.")
        if self.test_subjects == []:
            raise SettingsError("--test-subjects names nobody: name someone, or leave it out.")
        if self.folds is not None and self.folds < 2:
            raise SettingsError(f"--folds must be at least 2; got {self.folds}.")
        for flag, seed in ("--seed", self.seed), ("--fold-seed", self.split_seed):
            if not 0 <= seed < 2**32:
                raise SettingsError(f"{flag} must be from 0 to {2**32 - 1}; got {seed}.")
        if (self.permutations or 0) < 0:
            raise SettingsError(f"--permutations must be at least 0; got {self.permutations}.")

    @property
    def split_seed(self) -> int:
        return self.seed if self.fold_seed is None else self.fold_seed

    @property
    def grid(self) -> dict[str, list[Any]]:
        """The values of each setting that is tuned."""
        return grid_of(self.model, type(self.recipe), self.tune or ())

    def candidates(self) -> list[Recipe]:
        """Every combination of the tuned values; or the recipe alone."""
        grid = self.grid
        combinations = (dict(zip(grid, each, strict=True)) for each in product(*grid.values()))
        try:
            return [replace(self.recipe, **values) for values in combinations]
        except ValueError as error:
            raise SettingsError(f"--tune: {error}.") from error

    @property
    def choices(self) -> Choices:
        return Choices(self.target, self.threshold, self.features)

    @property
    def leaky(self) -> bool:
        return PROTOCOLS[self.protocol].leaky

    def remarks(self) -> Iterator[str]:
        """Where a flag does not do what it seems to."""
        recipe, values = self.recipe, asdict(self.recipe)
        preset = recipe.presets.get(self.preset or "")
        usual = asdict(type(recipe)(**preset.settings if preset else {}))
        changed = [name for name in values if values[name] != usual[name] and name not in self.grid]
        for name in self.grid:
            if all(needs := [each.idle_settings().get(name) for each in self.candidates()]):
                yield f"--tune {name} has no effect, since it needs {needs[0]}."
        if 0 < (count := self.permutations or 0) < _FEWEST_PERMUTATIONS:
            yield f"With --permutations {count}, p cannot be below {1 / (count + 1):.2g}."
        if preset and preset.ours:
            yield f"--preset {self.preset} has our settings for {preset.dataset}, not a paper's."
        if preset and changed:
            departures = ", ".join(f"{name}={values[name]} for {usual[name]}" for name in changed)
            yield f"The settings depart from --preset {self.preset}: {departures}."
        for name in changed:
            if (condition := recipe.idle_settings().get(name)) is not None:
                yield f"--set {name} has no effect, since it needs {condition}."
        if "adapt" in changed and self.normalize != "subject":
            yield "--set adapt has no effect, since it needs --normalize subject."
        if self.backend != "auto" and not recipe.spikes:
            yield f"--backend has no effect, since {self.model} has no spiking layers here."
        if (
            self.device == "cpu"
            and isinstance(recipe, GradientRecipe)
            and torch.cuda.is_available()
        ):
            yield "This run is on the CPU, although there is a GPU: --device auto would use it."
        if self.normalize != "train" and not recipe.standardised:
            yield "--normalize reaches only the baseline: this input is scaled trial by trial."

    def running_backend(self) -> str | None:
        """The back end that the spiking layers will really run on; None if there are none."""
        try:
            probe = torch.zeros(1, device=self.device)
            probe.item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0].split(". ")[0].rstrip(".")
            raise SettingsError(
                f"--device {self.device} cannot be used: {cause}. Try --device cpu."
            ) from error
        if not self.recipe.spikes:
            return None
        try:
            return backends.resolve(self.backend, self.recipe.operation, probe.device, probe.dtype)
        except RuntimeError as error:
            raise SettingsError(f"--backend {self.backend}: {error}") from error


def make_settings(
    flags: Mapping[str, Any], identify_data: Callable[[], str | None] = lambda: None
) -> Settings:
    """`flags` that are not None outrank the preset's, which hold for its own data set alone."""
    given = {name: value for name, value in flags.items() if value is not None}
    model, preset = given.pop("model", DEFAULT_MODEL), given.pop("preset", None)
    assignments, epochs = given.pop("set", ()), given.pop("epochs", None)
    if tune := given.pop("tune", None):
        grid = grid_of(model, _kind_of(model), tune)
        fixed = [key_of(each) for each in assignments] + ["epochs"] * (epochs is not None)
        if both := [key for key in grid if key in fixed]:
            raise SettingsError(
                f"--tune {both[0]}: it is also given one value. Keep one of the two."
            )
        assignments = [*assignments, *(f"{key}={values[0]}" for key, values in grid.items())]
        given["tune"] = list(tune)
    recipe = make_recipe(model, assignments, epochs, preset)
    if preset is not None and (paper := recipe.presets[preset]).dataset == identify_data():
        given = outranked(paper.flags, given)
    return Settings(model=model, recipe=recipe, preset=preset, **given)


def outranked(lower: Mapping[str, Any], higher: Mapping[str, Any]) -> dict[str, Any]:
    """Both sets of flags, without those of `lower` that belong to another way of splitting."""
    split = {"folds", "test_subjects"}
    same = len({each["protocol"] for each in (lower, higher) if "protocol" in each}) < 2
    outdated = set() if same and split.isdisjoint(higher) else split
    return {name: value for name, value in lower.items() if name not in outdated} | dict(higher)


def make_recipe(
    model: str,
    assignments: Sequence[str] = (),
    epochs: int | None = None,
    preset: str | None = None,
) -> Recipe:
    """The model's default recipe, or its preset, changed by each KEY=VALUE."""
    recipe = _kind_of(model)
    if epochs is not None and epochs < 1:
        raise SettingsError(f"--epochs must be at least 1; got {epochs}.")
    values: dict[str, Any] = {} if epochs is None else {"epochs": epochs}
    if values and not hasattr(recipe, "epochs"):  # Not refused: one command serves every model.
        warn(f"--epochs has no effect, since {model} is fitted in one step.")
        values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if key in values:
            raise SettingsError(f"--set {assignment}: {key} is given twice. Keep one.")
        values[key] = _parsed(f"--set {assignment}", model, recipe, key, text if equals else None)
    values = {**_preset_settings(model, recipe, preset), **values}
    try:
        if own.is_own(model):
            values.setdefault("code", own.register(model))
        return recipe(**values)
    except own.OwnModelError as error:
        raise SettingsError(f"--model: {error}.") from error
    except ValueError as error:
        raise SettingsError(f"--set: {error}.") from error


def grid_of(model: str, kind: type[Recipe], tune: Sequence[str]) -> dict[str, list[Any]]:
    """From each KEY=A,B,C. Values that hold commas themselves are separated by semicolons."""
    grid: dict[str, list[Any]] = {}
    for each in tune:
        key, text = key_of(each), each.partition("=")[2]
        if key in grid:
            raise SettingsError(f"--tune {each}: {key} is given twice. Keep one.")
        texts = text.split(";" if ";" in text else ",")
        values = [_parsed(f"--tune {each}", model, kind, key, one.strip()) for one in texts]
        grid[key] = list(dict.fromkeys(values))
        if len(grid[key]) < 2:
            raise SettingsError(f"--tune {each}: give two values or more, as in {key}=A,B.")
    return grid


def key_of(assignment: str) -> str:
    return assignment.partition("=")[0].strip()


def settings_of(model: str) -> list[str]:
    return list(asdict(_kind_of(model)()))


def _kind_of(model: str) -> type[Recipe]:
    if not (kind := recipe_of(model)):
        raise SettingsError(
            f"--model must be one of {', '.join(RECIPES)}; got {model!r}. For your own, give"
            " FILE.py:NAME."
        )
    return kind


def _parsed(flag: str, model: str, kind: type[Recipe], key: str, text: str | None) -> Any:
    if key not in (usual := asdict(kind())):
        raise SettingsError(f"{flag}: {model}'s settings are {', '.join(usual)}.")
    parse, wanted = _PARSERS[type(usual[key])]
    try:
        return parse(text)
    except (ValueError, TypeError, KeyError):
        raise SettingsError(f"{flag}: write {key}= and then {wanted}.") from None


def _preset_settings(model: str, kind: type[Recipe], preset: str | None) -> Mapping[str, Any]:
    presets = kind.presets
    if preset is None or preset in presets:
        return {} if preset is None else presets[preset].settings
    others = [name for name, recipe in RECIPES.items() if preset in recipe.presets]
    raise SettingsError(
        f"--preset {preset}: {model}'s presets are {', '.join(presets) or 'none'}."
        + f" For that one, use --model {' or '.join(others)}." * bool(others)
    )


def _check_choice(flag: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise SettingsError(f"{flag} must be one of {', '.join(choices)}; got {value!r}.")
