"""Any file as a recording: its electrodes, its events, its bad spans, and checks on its signal."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from spiking.datasets.electrodes import standard_names
from spiking.datasets.formats import arrays, events, mne_files, sidecars, stored, text_files, xdf
from spiking.datasets.formats.events import Event
from spiking.datasets.formats.plausibility import amplitude, is_plausible
from spiking.datasets.formats.stored import Hints
from spiking.datasets.trial import DataError, Signal, collected_notes, listed, warn

TEXT = (".csv", ".tsv", ".txt")
MAY_HOLD_EPOCHS = (".fif", ".gz", ".set", ".mat", ".npy")
SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".cnt", ".xdf", ".mff", ".cdt", *MAY_HOLD_EPOCHS)
_OPENERS = {".npy": arrays.open_npy, ".mat": arrays.open_mat, ".xdf": xdf.open_file}
_OPENERS |= {".xdfz": xdf.open_file} | dict.fromkeys(TEXT, text_files.open_file)
_DIGESTED = 256


class Recording:
    def __init__(self, path: Path, hints: Hints) -> None:
        found = _OPENERS.get(path.suffix.lower(), mne_files.open_file)(path, hints)
        self.path, self.stored = (
            path,
            sidecars.with_bids(path, found, list(found.own_labels or found.labels)),
        )
        self.sfreq, self.samples = found.sfreq, found.samples
        self.epoched = any(each.epoch for each in found.events[:1])
        self.companions = {*self.stored.companions, *sidecars.event_files(path)}
        self.picks, self.dropped = self._scalp_channels()
        self.digest = self._look_at_the_middle()
        if marked := [each.duration for each in self.bad if each.is_bad]:
            warn(f"{path.name} has spans marked as bad: {len(marked)}, of {sum(marked):.1f} s.")
        if self.cuts:
            warn(f"{path.name} was cut and joined: {len(self.cuts)} times. No segment spans a cut.")

    def read(self, start: int, stop: int) -> Signal:
        return self.stored.read(list(self.picks.values()), start, stop)

    def events(self, file: Path | None = None) -> list[Event]:
        """Those of `file`; else its annotations, else its triggers, else those beside it."""
        if file is not None:
            self.companions.add(file)
            return self._named_epochs(file) if self.epoched else self._in(file)
        found = list(self.stored.events)
        if not any(each.is_ordinary for each in found):
            found += self._triggers
        if not any(each.is_ordinary for each in found):
            beside = next(filter(Path.exists, sidecars.event_files(self.path)), None)
            found += self._in(beside) if beside else []
        return found

    @cached_property
    def bad(self) -> list[Event]:
        """Pauses too."""
        pauses = [Event("", start, stop - start) for start, stop in self.stored.pauses]
        return [*{(e.onset, e.duration): e for e in self._marks if e.is_bad}.values(), *pauses]

    @cached_property
    def cuts(self) -> list[Event]:
        """In the order of time, without those that only mark where the file starts or ends."""
        found = {round(e.onset * self.sfreq): e for e in self._marks if e.is_cut}
        return [found[sample] for sample in sorted(found) if 1 < sample < self.samples - 1]

    @cached_property
    def _marks(self) -> list[Event]:
        if self.epoched:
            return []
        tables = filter(Path.exists, sidecars.bids_table(self.path, "events"))
        return [*self.stored.events, *(e for each in tables for e in self._in(each))]

    @cached_property
    def _triggers(self) -> list[Event]:
        return self.stored.triggers()

    def _in(self, file: Path) -> list[Event]:
        return events.read_file(file, self.sfreq, self.stored.first_sample)

    def _named_epochs(self, file: Path) -> list[Event]:
        rows, epochs = list(events.read_rows(file, "onset").values()), self.stored.events
        if len(rows) != len(epochs):
            raise DataError(
                f"{self.path.name} has {len(epochs)} epochs, and {file.name} {len(rows)} rows under"
                " its header. It needs one for each."
            )
        pairs = zip(epochs, rows, strict=True)
        return [
            replace(epoch, name=events.name_in(row), code="", cells=row) for epoch, row in pairs
        ]

    def _scalp_channels(self) -> tuple[dict[str, int], tuple[str, ...]]:
        """Each electrode's place in the file, and the labels of the other channels."""
        labels, unusable = self.stored.labels, self.stored.unusable
        picks: dict[str, int] = {}
        dropped: dict[str, list[str]] = {}
        for index, name in enumerate(standard_names(labels)):
            if name and index not in unusable and name not in picks:
                picks[name] = index
            else:
                reason = unusable.get(index, "repeat an electrode") if name else stored.NOT_SCALP
                dropped.setdefault(reason, []).append(labels[index])
        if not picks:
            raise stored.Unsaid(
                "channels",
                f"{self.path} has no usable scalp electrodes among {listed(labels, 8)}. List their"
                " 10-20 names, such as Fp1 and Cz, in the manifest's column channels.",
            )
        for reason, names in dropped.items():
            warn(f"Dropped channels that {reason}: {listed(names)}.")
        return picks, tuple(label for names in dropped.values() for label in names)

    def _look_at_the_middle(self) -> str | None:
        """Checks the scale. Returns a digest of the samples, unless they could be anyone's."""
        start, signal = self.samples // 2, np.empty((0, 0))
        with suppress(DataError), collected_notes():
            signal = self.read(start, min(start + _DIGESTED, self.samples))
        if signal.size == 0:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            if 0 < (size := amplitude(signal)) < np.inf and not is_plausible(signal):
                warn(
                    f"{self.path.name} varies by {size:.2g} microvolts, unlike EEG: check its"
                    " units, which the manifest's column unit can correct."
                )
            samples = signal[list(self.picks).index(min(self.picks))].astype(np.float32)
        if len(np.unique(samples)) <= _DIGESTED // 8:
            return None
        return f"{self.samples} {hashlib.sha256(samples.tobytes()).hexdigest()[:16]}"
