"""The models as a scikit-learn classifier."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import mne
import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d

from spiking import checks
from spiking.datasets import DataError, Trial, electrodes
from spiking.datasets.trial import UNKNOWN_SUBJECT, Signal, collected_notes, warn
from spiking.experiments.data.segments import tabulate
from spiking.experiments.scoring import metrics
from spiking.experiments.settings import Settings, make_recipe
from spiking.experiments.training import checkpoints, trainer
from spiking.models.common.recipe import Recipe

_NESTED = "settings__"


class EEGClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Any of the EEG models as a scikit-learn classifier.

    It takes `mne.Epochs`, or arrays of epochs x channels x samples in microvolts. A long epoch's
    scores are the mean of its segments'.

    Args:
        model: One of the command's models, such as `"linear"` or `"resonator"`.
        sfreq: The sampling rate in Hz. Arrays need it.
        channels: The electrodes' names. Arrays need them for a model that places electrodes on the
            scalp.
        epochs: The passes over the training data. By default, the model's own number.
        preset: A paper's settings, as for `--preset`.
        settings: The model's settings, as for `--set`. A search reaches one as `settings__NAME`.
        device: The torch device that trains.
        backend: Which kernels the spiking layers run on.
        random_state: The seed.

    Example:
        >>> x, y = 10 * torch.randn(8, 4, 256).numpy(), [0, 1] * 4
        >>> spiking.EEGClassifier("linear", sfreq=128).fit(x, y).predict_proba(x).shape
        (8, 2)
    """

    def __init__(
        self,
        model: str = "eescn",
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        epochs: int | None = None,
        preset: str | None = None,
        settings: Mapping[str, Any] | None = None,
        device: str = "cpu",
        backend: str = "auto",
        random_state: int = 0,
    ) -> None:
        self.model, self.sfreq, self.channels = model, sfreq, channels
        self.epochs, self.preset, self.settings = epochs, preset, settings
        self.device, self.backend, self.random_state = device, backend, random_state

    def set_params(self, **params: Any) -> Self:
        nested = {key: params.pop(key) for key in list(params) if key.startswith(_NESTED)}
        super().set_params(**params)
        for key, value in nested.items():
            self.settings = {**(self.settings or {}), key.removeprefix(_NESTED): value}
        return self

    def fit(self, X: Any, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """`groups` names each epoch's person, for the settings `patience` and `balance`."""
        trials = list(self._trials(X))
        check_classification_targets(y := column_or_1d(y, warn=True))
        check_consistent_length(trials, y, groups)
        classes, codes = np.unique(y, return_inverse=True)
        checks.require(len(classes) > 1, "y", "have two classes or more", classes)
        people = [UNKNOWN_SUBJECT] * len(trials) if groups is None else np.asarray(groups, str)
        labelled = (
            replace(trial, label=f"{code:09}", subject=str(person))
            for trial, code, person in zip(trials, codes, people, strict=True)
        )
        recipe = self._recipe(min(trial.seconds or 0 for trial in trials))
        seed = checks.count("random_state", self.random_state, 0)
        settings = Settings(
            model=self.model, recipe=recipe, seed=seed, device=self.device, backend=self.backend
        )
        settings.running_backend()
        before = checkpoints.random_state(settings.device)
        try:
            with collected_notes() as notes:
                self._trained = trainer.fit(tabulate(labelled, recipe), settings, 0)
        finally:
            checkpoints.set_random_state(before, settings.device)
        _warn_of_first(notes)
        self.classes_, self.network_ = classes, self._trained.network
        return self

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        check_is_fitted(self)
        trials, seconds = list(self._trials(X)), self._trained._recipe.segmentation.seconds
        if min(trial.seconds or 0 for trial in trials) < seconds:
            raise DataError(f"Every epoch must last {seconds:g} s, as a segment did in fit.")
        # Every epoch gets an answer, so only training rejects any.
        model = replace(self._trained, _recipe=replace(self._trained._recipe, reject=0))
        with collected_notes() as notes:
            table = model.predict(trials).assign(fold=0)
        _warn_of_first(notes)
        return metrics.shares(metrics.by_trial(table, self._trained.classes), self._trained.classes)

    def predict(self, X: Any) -> NDArray[Any]:
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def _recipe(self, seconds: float) -> Recipe:
        """Unless `settings` says how long a segment is, it shrinks to fit the epochs."""
        given = {key: str(value) for key, value in (self.settings or {}).items()}
        assignments = [f"{key}={value}" for key, value in given.items()]
        recipe = make_recipe(self.model, assignments, self.epochs, self.preset)
        if recipe.pretraining_target:
            raise ValueError("pretrain needs a second label, which only spiking train has.")
        if recipe.segmentation.seconds <= seconds or {"frames", "seconds"} & set(given):
            return recipe
        return recipe.shortened(seconds)

    def _trials(self, X: Any) -> Iterator[Trial]:
        count = 0
        for signals, labels, sfreq in self._blocks(X):
            names = electrodes.standard_names(labels)
            # Channels without a position keep their own names: some models need none.
            channels = tuple(name or label for name, label in zip(names, labels, strict=True))
            for signal in signals:
                place: dict[str, Any] = {"subject": UNKNOWN_SUBJECT, "session": "1", "index": count}
                yield Trial(
                    **place,
                    label="",
                    channels=channels,
                    sfreq=sfreq,
                    signal=signal,
                    source=f"Epoch {count}",
                )
                count += 1
        checks.require(count > 0, "X", "hold an epoch", "none")

    def _blocks(self, X: Any) -> Iterator[tuple[Signal, Sequence[str], float]]:
        parts = X if isinstance(X, list | tuple) else [X]  # Splitters turn Epochs into a list.
        if all(isinstance(part, mne.BaseEpochs) for part in parts):
            for part in parts:
                picks = mne.pick_types(part.info, eeg=True)
                checks.require(len(picks) > 0, "X", "have a good EEG channel", "none")
                signals = 1e6 * part.get_data(picks, verbose="error")
                yield signals, [part.ch_names[pick] for pick in picks], part.info["sfreq"]
            return
        signals = np.asarray(X, float)
        checks.require(signals.ndim == 3, "X", "be epochs x channels x samples", signals.shape)
        checks.require(self.sfreq is not None, "sfreq", "be given for arrays", None)
        count = signals.shape[1]
        numbered = [f"channel {n}" for n in range(count)]
        labels = numbered if self.channels is None else list(self.channels)
        checks.require(
            len(set(labels)) == len(labels) == count,
            "channels",
            f"be {count} different names",
            labels,
        )
        yield signals, labels, checks.positive_number("sfreq", self.sfreq)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def _warn_of_first(notes: list[str]) -> None:
    """What is wrong with one epoch is usually wrong with all."""
    of_epochs = [note for note in notes if note.startswith("Epoch ")]
    for note in [note for note in notes if note not in of_epochs] + of_epochs[:1]:
        warn(note)
