"""Puts the folds' outcomes together as a run's results and predictions."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from spiking.experiments import provenance
from spiking.experiments.folds import order
from spiking.experiments.folds.splits import stimuli_of
from spiking.experiments.folds.study import Study
from spiking.experiments.scoring import estimates, metrics
from spiking.experiments.scoring.metrics import Results
from spiking.experiments.settings import caveats
from spiking.experiments.settings.protocols import PROTOCOLS

# In picojoules for float32 at 45 nm: Horowitz, "Computing's energy problem".
_ADDITION, _MULTIPLY_ADD = 0.9, 4.6


def summarize(
    study: Study, outcomes: Sequence[dict[str, Any]], missing: dict[str, str]
) -> tuple[Results, pd.DataFrame]:
    records, classes = [each["record"] for each in outcomes], sorted(set(study.table.rows.label))
    table = pd.concat([pd.DataFrame(each["predictions"]) for each in outcomes], ignore_index=True)
    table = table.astype(dict.fromkeys(table.select_dtypes("float64"), "float32"))
    table = _with_stimuli_and_overlaps(table, study, [record["fold"] for record in records])
    settings = asdict(study.settings)
    tuned = study.settings.grid
    settings["model_settings"] = {k: v for k, v in settings.pop("recipe").items() if k not in tuned}
    notes = [*study.notes, *dict.fromkeys(note for each in outcomes for note in each["notes"])]
    origins = {each["record"]["fold"]: provenance.of(each) for each in outcomes}
    for record in records:
        record["versions"] = provenance.joined(origins[record["fold"]])
    everything = [origin for own in origins.values() for origin in own]
    notes += provenance.differences(origins, study.sketch)
    if ties := metrics.count_ties(table, classes):
        notes.append(
            f"In {ties} of {len(table)} test segments the best scores were equal, and the first"
            " of those classes was predicted. If that is many, train for more epochs."
        )

    backends = sorted({record["backend"] for record in records} - {None})
    personal, recipe = study.settings.normalize == "subject", study.settings.recipe
    summary = {
        **scores(table, classes, study.settings.protocol),
        "shared_stimuli": _shares_stimuli(study),
        **order.confounds(study.table, study.settings.protocol),
        "leaky": study.settings.leaky,
        "backend": ", ".join(backends) or None,
        "folds": records,
        **({"missing_folds": missing} if missing else {}),
        "findings": mean_over_folds([each["findings"] for each in outcomes]),
        "layers": mean_over_folds([each["layers"] for each in outcomes]),
        "reliance": mean_over_folds([each.get("reliance", {}) for each in outcomes]),
        "data": study.data,
        "sfreq": sorted({float(info.sfreq) for info in study.table.trials} - {0}),
        "labels": study.labelling.meaning,
        "features": study.table.inputs.features,
        "classes": classes,
        "channels": study.table.channels,
        "bands": study.table.inputs.bands,
        "segment_seconds": study.settings.recipe.segmentation.seconds,
        "standardised": study.settings.recipe.standardised,
        "whitened": personal and recipe.whitens_these(study.table.inputs),
        "adapted": personal and recipe.adapts_to_these(study.table.inputs),
        "notes": notes,
        "settings": settings,
        "threads": max(record["threads"] for record in records),
        "versions": provenance.joined(everything),
    }
    summary["caveats"] = caveats.of(summary)
    return summary, table.assign(leaky=study.settings.leaky)


def scores(table: pd.DataFrame, classes: list[str], protocol: str) -> Results:
    """The model's, with its baselines' and its CNN's under their keys."""
    found = {
        who.rstrip("_"): estimates.score(
            metrics.of_model(table, who, classes), classes, PROTOCOLS[protocol].new_stimuli
        )
        for who in metrics.models_in(table)
    }
    baselines = {name: found.pop(name) for name in ("linear", "majority") if name in found}
    return found.pop("") | {"baselines": baselines} | found


def _with_stimuli_and_overlaps(table: pd.DataFrame, study: Study, folds: list[int]) -> pd.DataFrame:
    """From the study, since a fold that an earlier release tested does not have them."""
    tested = np.concatenate([study.folds[number - 1].test for number in folds])
    table, groups = table.drop(columns="stimulus", errors="ignore"), study.table.groups
    if "stimulus" in study.table.rows:
        table["stimulus"] = study.table.rows.stimulus.to_numpy()[tested]
    if len(set(groups)) < len(study.table.trials):
        table["overlap"] = groups[tested]
    return table


def _shares_stimuli(study: Study) -> bool:
    rows = study.table.rows
    return "stimulus" in rows and any(
        set(stimuli_of(rows, fold.train)) & set(stimuli_of(rows, fold.test)) for fold in study.folds
    )


def permutation_test(accuracy: float, shuffled: list[float]) -> dict[str, Any]:
    """The true labels count as one more permutation, so that p is never 0."""
    as_good = sum(each >= accuracy - 1e-9 for each in shuffled)
    return {"accuracies": shuffled, "p": (as_good + 1) / (len(shuffled) + 1)}


def describe_permutations(results: Results) -> list[str]:
    if not (test := results.get("permutations")):
        return []
    shuffled = test["accuracies"]
    return [
        f"With shuffled labels, {len(shuffled)} repetitions scored {np.mean(shuffled):.1%} on"
        f" average and {max(shuffled):.1%} at best: p = {test['p']:.2g}."
    ]


def mean_over_folds(folds: Sequence[Any]) -> Any:
    """Each key, over the folds that have it."""
    if not isinstance(folds[0], dict):
        return np.mean(folds, axis=0).tolist()
    keys = dict.fromkeys(key for fold in folds for key in fold)
    return {key: mean_over_folds([fold[key] for fold in folds if key in fold]) for key in keys}


def energy_ratio(additions: float, multiply_adds: float) -> float:
    return additions * _ADDITION / (multiply_adds * _MULTIPLY_ADD)


def describe_findings(findings: dict[str, Any]) -> list[str]:
    if "cube_firing" in findings:
        return [f"In each step of a test segment, {findings['cube_firing']:.1%} of the cube fires."]
    if "operations" not in findings:
        return []
    additions, products = (findings["operations"][key] for key in ("additions", "multiply_adds"))
    ratio = energy_ratio(additions, products)
    return [
        f"A segment takes {additions:,.0f} synaptic additions, against the CNN's {products:,.0f}"
        f" multiply-adds. As an estimate, not a measurement, that is {ratio:.2g} times the CNN's"
        f" energy, at {_ADDITION} and {_MULTIPLY_ADD} pJ each and without memory or neurons."
    ]
