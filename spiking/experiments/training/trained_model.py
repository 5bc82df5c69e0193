"""A trained network, with all that it needs to classify new recordings."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from spiking import checks, record
from spiking.datasets import DataError, Trial, electrodes, unlabelled
from spiking.datasets.collection import Labelling
from spiking.datasets.trial import UNKNOWN_SUBJECT, listed, warn
from spiking.experiments.data import streaming
from spiking.experiments.data.segments import Scaler, SegmentTable, tabulate
from spiking.experiments.settings.caveats import PERSONAL_SCALING
from spiking.models.common.adaptation import MOST_SEGMENTS, adapted
from spiking.models.common.recipe import Findings, Inputs, Measures, Recipe

_BATCH_SIZE = 16
Recordings = Iterable[Trial | str | PathLike[str]] | str | PathLike[str]


@dataclass(frozen=True, repr=False, eq=False)
class TrainedModel:
    """A trained network with all that it needs to label recordings. `load_model` returns it.

    Attributes:
        name: The model's, as for `--model`.
        network: The torch module.
        classes: The labels that it knows.
        train_subjects: The people whom it was trained on.

    Example:
        >>> model = spiking.experiments.load_model("run/weights/fold-01.safetensors")
        >>> rows = model.predict("manifest.csv")
        >>> set(rows.prediction) <= set(model.classes)
        True
    """

    name: str
    network: nn.Module
    classes: list[str]
    train_subjects: list[str]
    _inputs: Inputs
    _recipe: Recipe
    _scaler: Scaler | None
    _leaky: bool
    _labelling: Labelling | None = None

    @property
    def channels(self) -> list[str]:
        return self._inputs.channels

    @property
    def _personal(self) -> bool:
        return self._scaler is None and self._recipe.standardised

    @property
    def _adapts(self) -> bool:
        return self._personal and self._recipe.adapts_to_these(self._inputs)

    def predict(self, trials: Recordings, *, calibration: Recordings | None = None) -> pd.DataFrame:
        """One row per segment: where it comes from, the prediction, and each class's score.

        It takes trials, or the paths of recordings, manifests and data sets. A model trained with
        `--normalize subject` scales each person by all their trials in this call, or else by one
        person's `calibration`.
        """
        table = tabulate(self._trials(trials), self._recipe, self._inputs)
        model = self if calibration is None else self._calibrated(calibration, table)
        if model._personal:
            together = " The files count as one person's." * (
                UNKNOWN_SUBJECT in set(table.rows.subject)
            )
            warn(f"{PERSONAL_SCALING}{together} A calibration names others to scale by.")
        each = [info for info in table.trials for _ in range(info.segments)]
        found = classify(model, table).assign(recording=[info.source for info in each])
        if all(durations := [info.duration for info in each]):
            start = np.concatenate([info.starts for info in table.trials])
            found = found.assign(start=start, stop=start + durations)
        return found

    def predict_chunks(
        self,
        chunks: Iterable[ArrayLike],
        channels: Sequence[str],
        sfreq: float,
        *,
        calibration: Recordings | None = None,
        baseline: ArrayLike | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Takes channels x samples in microvolts, and yields each segment once it can.

        A model that reads the signal itself can at the segment's end, and the others 2 s later.
        It yields its `start` and `stop` in seconds, the `prediction` and each `score_<class>`.
        """
        checks.positive_number("sfreq", sfreq)
        if calibration is None and self._personal:
            raise DataError(f"Give calibration=. {PERSONAL_SCALING}")
        model = self if calibration is None else self._calibrated(calibration)
        names = electrodes.standard_names(channels)
        places = {name: names.index(name) for name in names if name}
        if missing := [name for name in self.channels if name not in places]:
            raise DataError(f"channels lacks electrodes that the model needs: {listed(missing)}.")
        rows = list(places.values())
        recipe = replace(self._recipe, part="whole", part_seconds=0, reject=0)
        before = None if baseline is None else np.asarray(baseline, float)[rows]
        shared: dict[str, Any] = {"subject": UNKNOWN_SUBJECT, "session": "1", "index": 0}
        shared |= {"label": "", "channels": tuple(places), "sfreq": sfreq, "baseline": before}
        seconds = recipe.segmentation.seconds

        def label(number: int, place: int, window: Any) -> dict[str, Any]:
            trial = Trial(signal=window[rows], source=f"Segment {number}", **shared)
            table = tabulate([trial], recipe, self._inputs).take(np.array([place]))
            found = classify(model, table).drop(columns=table.rows.columns).iloc[0]
            return {"start": number * seconds, "stop": (number + 1) * seconds, **found}

        margin = recipe.segmentation.margin
        windows = streaming.windows(chunks, len(channels), sfreq, seconds, margin)
        return (label(*each) for each in windows)

    def _trials(self, given: Recordings) -> Iterator[Trial]:
        paths = []
        for each in [given] if isinstance(given, str | PathLike) else given:
            if isinstance(each, Trial):
                yield each
            else:
                paths.append(Path(each))
        yield from unlabelled.read(paths, self._inputs.features, self._labelling, self.classes)

    def _calibrated(
        self, calibration: Recordings, table: SegmentTable | None = None
    ) -> "TrainedModel":
        if not self._personal:
            raise DataError("This model does not scale by person: leave the calibration out.")
        own = tabulate(self._trials(calibration), self._recipe, self._inputs)
        if any(each.rows.subject.nunique() > 1 for each in (own, table or own)):
            raise DataError("A calibration is for one person: label each person separately.")
        if len(known := set(own.rows.label)) == 1 and known != {""}:
            warn(f"The calibration holds only the class {known.pop()!r}. {PERSONAL_SCALING}")
        person = own.rows.subject.iloc[0]
        network = self._network_for(person, own)
        return replace(self, network=network, _scaler=own.personal_scaler(person))

    def _network_for(self, person: str, table: SegmentTable) -> nn.Module:
        if not self._adapts:
            return self.network.eval()
        sample = torch.from_numpy(table.personal_scaler.sample(person, MOST_SEGMENTS))
        return adapted(self.network.eval(), self._as_input(sample))

    def _as_input(self, scaled: Tensor) -> Tensor:
        device = next(itertools.chain(self.network.parameters(), self.network.buffers())).device
        return self._recipe.inputs(scaled.to(device), self.channels)


def classify(model: TrainedModel, table: SegmentTable) -> pd.DataFrame:
    with torch.no_grad():
        scores = [model._recipe.scores(network, x) for network, x, _ in _batches(model, table)]
    return _tabulated(model, table, {"scores": torch.cat(scores).cpu()})


def examine(model: TrainedModel, table: SegmentTable) -> tuple[pd.DataFrame, Findings]:
    """`classify`, and what else the model shows on labelled segments."""
    recipe = model._recipe
    labels = torch.tensor(pd.Index(model.classes).get_indexer(table.rows.label), dtype=torch.int64)
    with torch.no_grad():
        parts = [
            recipe.measure(network, x, labels[rows].to(x.device), model._inputs)
            for network, x, rows in _batches(model, table)
        ]
    measures = {name: torch.cat([part[name].cpu() for part in parts]) for name in parts[0]}
    found = recipe.findings(model.network, measures, labels, model.classes)
    return _tabulated(model, table, measures), found


def layer_activity(model: TrainedModel, table: SegmentTable) -> dict[str, dict[str, float]]:
    """Firing rates, and a segment's operations, on one batch that is spread over the table.

    For a model that adapts, that is the first person's share of it.
    """
    chosen = np.unique(np.linspace(0, len(table.rows) - 1, _BATCH_SIZE).astype(np.intp))
    network, x = model._recipe.as_tested(*next(_batches(model, table.take(chosen)))[:2])
    with torch.no_grad(), record(network) as seen:
        network(x)
    layers: dict[str, dict[str, float]] = {name: {} for name, _ in network.named_modules()}
    for kind, counts in ("additions", seen.additions), ("multiply_adds", seen.multiply_adds):
        for name, count in counts.items():
            layers[name][kind] = count / len(x)
    for name, rate in seen.rates.items():
        layers[name]["firing"] = rate
    return {name: values for name, values in layers.items() if values}


def _batches(model: TrainedModel, table: SegmentTable) -> Iterator[tuple[nn.Module, Tensor, slice]]:
    for network, scaled, rows in scaled_batches(model, table):
        yield network, model._as_input(scaled), rows


def scaled_batches(
    model: TrainedModel, table: SegmentTable
) -> Iterator[tuple[nn.Module, Tensor, slice]]:
    """In the table's order, each with its network and its rows. One that adapts gets one person."""
    scaled, stop = table.read_by(model._recipe, model._scaler), 0
    network_for = functools.cache(lambda person: model._network_for(person, table))
    people = table.rows.subject if model._adapts else [""] * len(scaled)
    for person, run in itertools.groupby(people):
        first, stop = stop, stop + len([*run])
        for start in range(first, stop, _BATCH_SIZE):
            rows = slice(start, min(stop, start + _BATCH_SIZE))
            yield network_for(person), scaled[rows], rows


def _tabulated(model: TrainedModel, table: SegmentTable, measures: Measures) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for who in (who for who in ("", "cnn_") if f"{who}scores" in measures):
        scores = measures[f"{who}scores"].numpy()
        columns[f"{who}prediction"] = [model.classes[index] for index in scores.argmax(axis=1)]
        columns |= {f"{who}score_{name}": scores[:, n] for n, name in enumerate(model.classes)}
    return table.rows.assign(**columns)
