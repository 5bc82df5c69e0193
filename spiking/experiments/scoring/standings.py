"""One table for several models, each over its seeds, with their baselines."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spiking.datasets.trial import DataError
from spiking.experiments.scoring import comparison, metrics
from spiking.experiments.scoring.comparison import Difference, Run
from spiking.experiments.scoring.metrics import Results
from spiking.experiments.settings import caveats

Estimate = tuple[float, float, float]  # A value, and the ends of its interval.

_BASELINES = {"linear": "linear baseline", "majority": "majority class"}


@dataclass(frozen=True)
class Row:
    name: str
    normalize: str
    accuracy: Estimate
    balanced: Estimate
    deviation: float | None  # Of the seeds' accuracies.
    run: Run  # With the predictions of all its seeds.
    difference: Difference | None = None  # From the first row with the same `normalize`.


def rows_of(models: Sequence[Sequence[Run]]) -> list[Row]:
    """Each model has a run for each seed. Baselines follow the models of each scaling."""
    rows = []
    for scaling in dict.fromkeys(runs[0].results["settings"]["normalize"] for runs in models):
        own = [runs for runs in models if runs[0].results["settings"]["normalize"] == scaling]
        rows += [_row(runs[0].name, runs, "") for runs in own]
        for who, title in _BASELINES.items():
            distinct: list[Row] = []
            for runs in own:
                row = _row(f"{title} of {runs[0].name}", runs[:1], who)
                if not any(_same_guesses(row, other) for other in distinct):
                    distinct.append(row)
            rows += distinct if len(distinct) > 1 else [replace(distinct[0], name=title)]
    return rows


def with_differences(rows: Sequence[Row]) -> tuple[list[Row], str]:
    """Also what they are, or why there are none."""
    firsts = {row.normalize: row for row in reversed(rows)}
    others = [place for place, row in enumerate(rows) if row is not firsts[row.normalize]]
    pairs = [(rows[place].run, firsts[rows[place].normalize].run) for place in others]
    try:
        found = dict(zip(others, comparison.differences(pairs), strict=True))
    except DataError as error:
        return list(rows), f"There are no paired tests: {error}"
    tested = [replace(row, difference=found.get(place)) for place, row in enumerate(rows)]
    first = rows[0].name if len(firsts) == 1 else "the first model with the same scaling"
    meaning = f"A difference is a row's accuracy less that of {first}, as a mean over people."
    return tested, f"{meaning} {comparison.describe_test(len(pairs))}"


def warnings_for(runs: Sequence[Run]) -> list[str]:
    """What must stand beside these runs' accuracies."""
    leaky = dict.fromkeys(run.name for run in runs if run.results.get("leaky"))
    lines = [f"{name} is {caveats.LEAKY}" for name in leaky]
    lines += dict.fromkeys(sentence for run in runs for sentence in caveats.of(run.results))
    lines += [f"{run.name} is INCOMPLETE." for run in runs if run.results.get("missing_folds")]
    return lines + comparison.caveats(runs)


def _row(name: str, runs: Sequence[Run], baseline: str) -> Row:
    def estimate(key: str) -> Estimate:
        found = (each["by_segment"][key] for each in scores)
        value, low, high = np.mean([[each["value"], *each["interval"]] for each in found], axis=0)
        return float(value), float(low), float(high)

    first = runs[0]
    scores: list[Results] = [
        run.results["baselines"][baseline] if baseline else run.results for run in runs
    ]
    who = f"{baseline}_" * bool(baseline)
    table = pd.concat(
        [metrics.of_model(run.predictions, who, []) for run in runs], ignore_index=True
    )
    spread = float(np.std([each["accuracy"] for each in scores], ddof=1)) if runs[1:] else None
    estimates = estimate("accuracy"), estimate("balanced_accuracy")
    together = replace(first, name=name, predictions=table)
    return Row(name, first.results["settings"]["normalize"], *estimates, spread, together)


def _same_guesses(one: Row, other: Row) -> bool:
    """The commonest class scores alike on longer and shorter segments."""
    constant = all(row.run.predictions.prediction.nunique() == 1 for row in (one, other))
    alike = constant and one.accuracy[0] == other.accuracy[0]
    return alike or one.run.predictions.equals(other.run.predictions)
