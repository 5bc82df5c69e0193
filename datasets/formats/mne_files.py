"""Opens the formats that MNE reads."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from spiking.datasets.electrodes import standard_names
from spiking.datasets.formats import edf, eeglab, events, mne_readers, stored, stretches
from spiking.datasets.formats.events import Event
from spiking.datasets.formats.stored import MICROVOLTS, NOT_SCALP, Hints, Stored
from spiking.datasets.trial import DataError, Signal, listed

_IN_RECORDS = (".edf", ".bdf", ".gdf")
_IN_MICROVOLTS = (".set", ".cnt")
_TRIGGERS = ("STI 014", "STI101")  # These sum up the other trigger channels.


def open_file(path: Path, hints: Hints) -> Stored:
    raw, suffix = mne_readers.read(path), path.suffix.lower()
    labels, unusable = _channels(path, raw, hints)
    header = edf.read_header(path) if suffix in (".edf", ".bdf") else None
    microvolts = _microvolts(path, raw, header, _electrodes(labels, unusable), unusable, hints)
    if isinstance(raw, mne.BaseEpochs):
        found = _of_epochs(path, raw, labels, microvolts)
    else:
        found = _of_raw(path, raw, labels, microvolts, unusable)
    if header and header.has_pauses:
        found = _with_pauses(path, found, header)
    stored.rate(path, found.sfreq, hints)
    companions = [*found.companions, *mne_readers.companions(path)]
    return replace(found, unusable=unusable, companions=companions, own_labels=raw.ch_names)


def _channels(path: Path, raw: Any, hints: Hints) -> tuple[list[str], dict[int, str]]:
    if not raw.ch_names:
        raise DataError(
            f"{path.name} holds annotations and no signal. List the recording that they belong to."
        )
    labels, kinds = list(raw.ch_names), raw.get_channel_types()
    unusable = {index: NOT_SCALP for index, kind in enumerate(kinds) if kind != "eeg"}
    eeg = [index for index in range(len(labels)) if index not in unusable]
    if not eeg:
        raise DataError(f"{path.name} holds no EEG, but only {listed(dict.fromkeys(kinds))}.")
    if hints.channels:
        found = f"{len(eeg)} EEG channels among {len(labels)}"
        left_out = stored.name_channels(path, labels, [eeg, range(len(labels))], hints, found)
        unusable |= dict.fromkeys(left_out, NOT_SCALP)
    for name in raw.info["bads"]:
        unusable.setdefault(raw.ch_names.index(name), stored.MARKED_BAD)
    return labels, unusable


def _electrodes(labels: list[str], unusable: dict[int, str]) -> list[int]:
    return [n for n, name in enumerate(standard_names(labels)) if name and n not in unusable]


def _microvolts(
    path: Path,
    raw: Any,
    header: edf.Header | None,
    electrodes: list[int],
    unusable: dict[int, str],
    hints: Hints,
) -> Signal:
    """What one of MNE's volts is worth on each channel. It takes an unknown unit for volts."""
    worth = np.full(len(raw.ch_names), MICROVOLTS["V"])
    usual = "uV" if path.suffix.lower() in _IN_MICROVOLTS else "V"
    if header is None:
        for n in electrodes:
            unit = stored.unit_named(getattr(raw, "_orig_units", {}).get(raw.ch_names[n], ""))
            worth[n] *= stored.microvolts(path, unit or usual, hints) / MICROVOLTS[unit or usual]
        return worth
    units = [stored.unit_named(unit.replace("\x83Ê", "u")) for unit in header.units]
    any_known = any(units[n] for n in electrodes)
    for n in electrodes:
        if any_known and header.units[n] and not units[n]:  # Such as O2 in %.
            unusable[n] = NOT_SCALP
        else:
            gain = raw._raw_extras[0]["units"][n]
            worth[n] = stored.microvolts(path, units[n], hints) / gain
    return worth


def _of_epochs(path: Path, epochs: Any, labels: list[str], microvolts: Signal) -> Stored:
    names = {code: name for name, code in epochs.event_id.items()}
    named = [(names.get(code, str(code)), str(code)) for code in epochs.events[:, 2].tolist()]
    sfreq, first_time = float(epochs.info["sfreq"]), float(epochs.tmin)
    # Resampling leaves the events in samples of the recording that the epochs were cut from.
    onsets = (epochs.events[:, 0] / float(np.ravel(epochs._raw_sfreq)[0])).tolist()
    if path.suffix.lower() == ".set":
        named, onsets = eeglab.locking_events(path, named, sfreq)
    signals, times = epochs.get_data(copy=False), [first_time] * len(named)
    return stretches.of_epochs(labels, sfreq, signals, microvolts, times, named, onsets)


def _of_raw(
    path: Path, raw: Any, labels: list[str], microvolts: Signal, unusable: dict[int, str]
) -> Stored:
    own = _at_one_rate(path, raw, labels, unusable) if path.suffix.lower() in _IN_RECORDS else raw
    places = {name: place for place, name in enumerate(own.ch_names)}
    sfreq = float(own.info["sfreq"])

    def read(channels: list[int], start: int, stop: int) -> Signal:
        with mne_readers.reading(path):
            volts: Signal = own.get_data([places[raw.ch_names[n]] for n in channels], start, stop)
        return volts * microvolts[channels, None]

    return Stored(
        *(labels, sfreq, int(own.n_times), read),
        companions=[Path(name) for name in raw.filenames if name],
        events=events.of_annotations(raw.annotations, raw.first_time, sfreq),
        triggers=partial(_triggers, path, raw),
        first_sample=int(own.first_samp),
        in_memory=own.preload,
    )


def _at_one_rate(path: Path, raw: Any, labels: list[str], unusable: dict[int, str]) -> Any:
    """Without the channels at other rates than the EEG's, to which MNE would resample it."""
    extras = raw._raw_extras[0]
    counts, electrodes = extras["n_samps"][extras["sel"]].tolist(), _electrodes(labels, unusable)
    if not electrodes or len(set(counts)) == 1:
        return raw
    shares = Counter(counts[n] for n in electrodes)
    usual = max(shares, key=lambda count: (shares[count], count))
    unusable |= {n: "have another rate than the rest" for n in electrodes if counts[n] != usual}
    others = [name for name, count in zip(raw.ch_names, counts, strict=True) if count != usual]
    unique = {} if path.suffix.lower() == ".gdf" else {"exclude_after_unique": True}
    return mne_readers.read(path, exclude=others, **unique)


def _triggers(path: Path, raw: Any) -> list[Event]:
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    names = sorted(
        (name for name, kind in kinds if kind == "stim"), key=lambda n: n not in _TRIGGERS
    )
    for name in names:
        with mne_readers.reading(path):
            values = np.nan_to_num(raw.get_data(name)[0]).round().astype(np.int64)
        # BioSemi keeps its own status in the bits above.
        values = values & 0xFFFF if path.suffix.lower() == ".bdf" else values
        if found := events.of_triggers(values, raw.info["sfreq"]):
            return found
    return []


def _with_pauses(path: Path, joined: Stored, header: edf.Header) -> Stored:
    starts, annotations = edf.timeline(path, header)
    late = np.abs(np.diff(starts) - header.record_seconds) > 1 / joined.sfreq
    records, length = [0, *(1 + np.flatnonzero(late)).tolist()], joined.samples // len(starts)

    def triggers() -> list[Event]:
        def delay(event: Event) -> float:
            record = min(int(event.onset / header.record_seconds + 1e-9), len(starts) - 1)
            return starts[record] - starts[0] - record * header.record_seconds

        return [replace(each, onset=each.onset + delay(each)) for each in joined.triggers()]

    timed = replace(joined, events=annotations, triggers=triggers)
    return stretches.with_pauses(
        path, timed, [n * length for n in records], [starts[n] for n in records]
    )
