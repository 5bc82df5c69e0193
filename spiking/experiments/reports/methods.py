"""A run's methods, as paragraphs that can go into a paper."""

from dataclasses import fields

import pandas as pd

from spiking.experiments.scoring.metrics import Results
from spiking.experiments.settings import (
    NORMALIZATIONS,
    Settings,
    caveats,
    grid_of,
    key_of,
    settings_file,
)
from spiking.experiments.settings.protocols import PROTOCOLS
from spiking.models.common.recipe import GradientRecipe, Recipe
from spiking.models.table import recipe_of

# What results that lack these keys meant.
ONCE_IMPLIED: Results = {"leaky": False, "features": None, "standardised": True, "sfreq": []}
ONCE_IMPLIED |= {"labels": "the manifest's", "segment_seconds": None, "permutations": None}
ONCE_IMPLIED |= {"findings": {}, "layers": {}, "missing_folds": {}, "reliance": {}}

_OPTIMIZERS = {
    "adam": 'Adam (Kingma and Ba, "Adam: A Method for Stochastic Optimization")',
    "adamw": 'AdamW (Loshchilov and Hutter, "Decoupled Weight Decay Regularization")',
    "sgd": "stochastic gradient descent",
    "adadelta": 'Adadelta (Zeiler, "ADADELTA: An Adaptive Learning Rate Method")',
}
_INTERVALS = (
    'Korn and Graubard, "Confidence intervals for proportions with small expected number of'
    ' positive counts estimated from survey data"'
)
_PERMUTATIONS = 'Ojala and Garriga, "Permutation Tests for Studying Classifier Performance"'
_LIBRARIES = {
    "spiking-eeg": "",
    "torch": 'Paszke et al., "PyTorch: An Imperative Style, High-Performance Deep Learning'
    ' Library"',
    "mne": 'Gramfort et al., "MEG and EEG data analysis with MNE-Python"',
    "scipy": 'Virtanen et al., "SciPy 1.0: fundamental algorithms for scientific computing in'
    ' Python"',
    "scikit-learn": 'Pedregosa et al., "Scikit-learn: Machine Learning in Python"',
    "numpy": "",
    "python": "",
}


def in_brief(results: Results) -> str:
    results = ONCE_IMPLIED | results
    settings = results["settings"]
    count = len(results["folds"])
    supplied = f" ({results['features']}, as supplied)" if results["features"] else ""
    scaled = "" if results["standardised"] else "The model scales each trial by itself. "
    scaled += "The baseline's features" if scaled else "Features"
    return (
        f"The split is {PROTOCOLS[settings['protocol']].description}"
        f" ({count} fold{'s' * (count > 1)})."
        f" The labels are {results['labels']}. {scaled}{supplied} are scaled"
        f" {NORMALIZATIONS[settings['normalize']]}."
        + " Each person's signal is also whitened by their own covariance, without labels."
        * bool(results.get("whitened"))
        + " The model takes its inner statistics from each person's recordings, without labels."
        * bool(results.get("adapted"))
    )


def in_full(results: Results, table: pd.DataFrame) -> list[str]:
    """The data, the model, the evaluation and the software."""
    results = ONCE_IMPLIED | results
    recipes = _candidates(results)
    paragraphs = [
        [_sample(results, table), *_either([_preprocessing(results, each) for each in recipes])],
        [*_model(results, recipes[0]), *_training(results, recipes[0])],
        [in_brief(results), *_statistics(results, table.subject.nunique())],
        [_software(results)],
    ]
    return [" ".join(filter(None, sentences)) for sentences in paragraphs]


def _candidates(results: Results) -> list[Recipe]:
    model, stored = results["settings"]["model"], results["settings"]["model_settings"]
    kind, tune = recipe_of(model), results["settings"].get("tune")
    if kind is None:
        raise KeyError(model)
    implied = {
        name: each for name, each in settings_file.ONCE_IMPLIED.items() if hasattr(kind, name)
    }
    firsts = {key: values[0] for key, values in grid_of(model, kind, tune or ()).items()}
    return Settings(model=model, recipe=kind(**implied | stored | firsts), tune=tune).candidates()


def _either(descriptions: list[str]) -> list[str]:
    first, *others = dict.fromkeys(descriptions)
    return [first, *(f"Tuning could also choose this: {each}" for each in others)]


def _sample(results: Results, table: pd.DataFrame) -> str:
    people, seconds = table.subject.nunique(), results["segment_seconds"]
    trials = len(table.drop_duplicates(["subject", "session", "trial"]))
    length = f" of {seconds:g} s" if seconds and not results["features"] else ""
    rates = " or ".join(f"{rate:g}" for rate in results["sfreq"])
    return (
        f"The model was tested on {len(table):,} segments{length}, which do not overlap within a"
        f" trial, from {trials:,} trials of {people} {'person' if people == 1 else 'people'}, with"
        f" {len(results['channels'])} electrodes" + f" sampled at {rates} Hz" * bool(rates) + "."
    )


def _preprocessing(results: Results, recipe: Recipe) -> str:
    segmentation = recipe.segmentation
    seconds = recipe.part_seconds or segmentation.seconds
    part = f"Only the {recipe.part} {seconds:g} s of each trial were used. " * (
        recipe.part != "whole"
    )
    pooled = f" Frames were averaged in runs of {segmentation.pool_frames}."
    pooled *= segmentation.pool_frames > 1
    if results["features"]:
        return f"{part}The features ({results['features']}) are the data set's own.{pooled}"
    reference = {"": "The recordings kept their own reference."}.get(
        recipe.reference, f"The recordings were re-referenced to {recipe.reference}."
    )
    reference = reference.replace("to average", "to the average of those electrodes")
    rejection = "No segment was rejected for its amplitude."
    if recipe.reject:
        counts = [note for note in results["notes"] if note.startswith("Rejected segments")]
        rejection = "".join(counts[:1]).replace("Rejected", "Without drift and hum, we rejected")
    bad = "" if recipe.keep_bad else " Any spans marked as bad were left out."
    return f"{part}{reference} {segmentation.describe()}{pooled}{bad} {rejection}"


def _model(results: Results, recipe: Recipe) -> list[str]:
    settings = results["settings"]
    source = f" ({recipe.citation})" * bool(recipe.citation)
    told = {*(each.name for each in fields(GradientRecipe)), "code", *recipe.idle_settings()}
    own = {k: v for k, v in settings["model_settings"].items() if k not in told and v != ""}
    values = ", ".join(f"{key}={_shown(value)}" for key, value in own.items())
    sentences = [f"The model {settings['model']} is {recipe.summary}{source}."]
    sentences += [f"Its settings were {values}."] * bool(own)
    if tune := settings.get("tune"):
        sentences.append(
            f"Each fold chose among {' and '.join(tune)} by the accuracy of a cross-validation"
            " within its own training data."
        )
    return sentences


def _training(results: Results, recipe: Recipe) -> list[str]:
    balanced = ["Each person's classes were balanced in training only."] * recipe.balance
    if not isinstance(recipe, GradientRecipe):
        return balanced
    tuned = list(map(key_of, results["settings"].get("tune") or ()))

    def value(name: str) -> str:
        return "(tuned)" if name in tuned else _shown(getattr(recipe, name))

    schedule = {
        "cosine": "that fell along a cosine",
        "constant": "throughout",
        "steps": f"that was multiplied by {value('step_factor')} every"
        f" {value('step_epochs')} epochs",
    }.get(value("schedule"), "on a tuned schedule")
    sentences = [
        f"It was trained for {'up to ' * bool(recipe.patience)}{value('epochs')} epochs with"
        f" {_OPTIMIZERS.get(value('optimizer'), 'a tuned optimiser')}, in batches of"
        f" {value('batch_size')}, with a learning rate of {value('learning_rate')} {schedule} and a"
        f" weight decay of {value('weight_decay')},"
        f" in {recipe.precision}."
    ]
    if recipe.patience:
        sentences.append(
            f"Training stopped after {value('patience')} epochs without a lower loss on validation"
            " data, which were whole people or trials from the fold's training side, and the best"
            " epoch was kept."
        )
    return sentences + balanced


def _statistics(results: Results, people: int) -> list[str]:
    settings = results["settings"]
    units = "trials" if people == 1 else "people"
    units += " and over stimuli" * PROTOCOLS[settings["protocol"]].new_stimuli
    sentences = [
        "Each fold was tested once, and on the same folds two baselines: the commonest class, and"
        " logistic regression on each segment's mean features. A trial's class is the best of its"
        " segments' mean scores. Accuracy is the mean over folds of the share of their segments"
        " that are right. The other metrics pool the folds. AUC is the mean of each class against"
        f" the rest. The 95% intervals come from a jackknife over {units} ({_INTERVALS})"
        + ", and hold for this person alone" * (people == 1)
        + "."
    ]
    if test := results["permutations"]:
        sentences.append(
            f"The p-value comes from {len(test['accuracies'])} repetitions of the whole procedure"
            f" with labels shuffled among whole groups or trials ({_PERMUTATIONS})."
        )
    return sentences + [caveats.LEAKY] * results["leaky"] + caveats.of(results)


def _software(results: Results) -> str:
    versions, settings = results["versions"], results["settings"]
    used = [
        f"{name} {versions[name]}" + f" ({source})" * bool(source)
        for name, source in _LIBRARIES.items()
        if name in versions
    ]
    other = settings.get("fold_seed") not in (None, settings["seed"])
    folds = f", and that of the folds {settings.get('fold_seed')}" * other
    return f"The software was {'; '.join(used)}. The seed was {settings['seed']}{folds}."


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)
