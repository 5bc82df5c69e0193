"""Opens the XDF files of Lab Streaming Layer."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spiking.datasets.formats import clock, events, stored, stretches
from spiking.datasets.formats.events import Event
from spiking.datasets.formats.stored import Hints, Stored
from spiking.datasets.trial import DataError, Signal, check_size, listed, warn

_MARKER_TYPES = ("markers", "marker", "events", "triggers", "trigger", "stim")


def open_file(path: Path, hints: Hints) -> Stored:
    import pyxdf

    try:
        check_size(path, path.stat().st_size)
        streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    except Exception as error:  # Damage can show as nearly any error.
        raise DataError(f"cannot read {path}: {error or type(error).__name__}") from error
    streams = [each for each in streams if len(each["time_stamps"])]
    stream = _eeg(path, streams, hints)
    signal = stream["time_series"]
    labels, units, unusable = _channels(path, stream, hints)
    sfreq = stored.rate(path, float(_field(stream["info"], "nominal_srate")), hints)
    worth = np.array(
        [
            stored.microvolts(path, unit, hints) if n not in unusable else 0
            for n, unit in enumerate(units)
        ]
    )

    def read(channels: list[int], start: int, stop: int) -> Signal:
        return np.ascontiguousarray(signal[start:stop, channels].T * worth[channels, None])

    steps = np.diff(stamps := clock.without_jitter(stream["time_stamps"], sfreq))
    gaps = clock.gaps(steps, sfreq)
    if (lost := clock.lost_seconds(steps[~gaps], sfreq)) > clock.GAP_SECONDS:
        warn(
            f"{path.name} lost about {lost:.1f} s of samples, in short packets. The rest were"
            " joined, and each marker stays at its own sample."
        )
    if steps[~gaps].sum() > 0:
        stored.compare_with_clock(path, sfreq, 1 / steps[~gaps].mean())
    # The amplifier's clock and the computer's drift apart, so times are counted in samples.
    times = np.append(0, np.cumsum(np.where(gaps, steps, 1 / sfreq)))
    marks = [mark for each in streams if each is not stream for mark in _markers(each)]
    onsets = _on(times, np.maximum.accumulate(stamps), np.array([each.onset for each in marks]))
    markers = [replace(each, onset=at) for each, at in zip(marks, onsets.tolist(), strict=True)]
    joined = Stored(labels, sfreq, len(signal), read, unusable, events=markers, in_memory=True)
    firsts = [0, *(1 + np.flatnonzero(gaps)).tolist()]
    return stretches.with_pauses(path, joined, firsts, times[firsts].tolist())


def _markers(stream: Any) -> list[Event]:
    """At their time stamps. Many programs declare a rate for markers that come now and then."""
    rate, stamps = float(_field(stream["info"], "nominal_srate") or 0), stream["time_stamps"]
    is_text = not isinstance(stream["time_series"], np.ndarray)
    if rate and not is_text and _field(stream["info"], "type").casefold() not in _MARKER_TYPES:
        return []
    names = [row[0].strip() if is_text else events.plain(row[0]) for row in stream["time_series"]]
    if rate > 1 and len(stamps) > rate and np.median(np.diff(stamps)) < 2 / rate:
        changes = events.of_triggers(np.array(names), rate)  # It repeats its value all the time.
        return [replace(each, onset=float(stamps[round(each.onset * rate)])) for each in changes]
    return [Event(name, float(stamp)) for name, stamp in zip(names, stamps, strict=True)]


def _on(times: Signal, stamps: Signal, moments: Signal) -> Signal:
    """Moments on the clock of the `stamps`, as `times`. They may lie outside the recording."""
    beyond = moments - np.clip(moments, stamps[0], stamps[-1])
    return np.asarray(np.interp(moments, stamps, times) + beyond)


def _field(element: Any, name: str) -> Any:
    return ((element if isinstance(element, dict) else {}).get(name) or [""])[0] or ""


def _eeg(path: Path, streams: list[Any], hints: Hints) -> Any:
    signals = [
        each
        for each in streams
        if isinstance(each["time_series"], np.ndarray)
        and float(_field(each["info"], "nominal_srate") or 0)
    ]
    key, wanted = ("name", hints.variable) if hints.variable else ("type", "eeg")
    found = [each for each in signals if _field(each["info"], key).casefold() == wanted.casefold()]
    if len(found) == 1:
        return found[0]
    if not signals:
        raise DataError(f"{path.name} holds no EEG: none of its streams has a sampling rate.")
    names = listed(_field(each["info"], "name") for each in signals)
    raise stored.Unsaid(
        "variable",
        f"{path.name} has {len(found) or 'no'} EEG streams among {names}. Name the one to use in"
        " the manifest's column variable.",
    )


def _channels(path: Path, stream: Any, hints: Hints) -> tuple[list[str], list[Any], dict[int, str]]:
    count = stream["time_series"].shape[1]
    listing = _field(_field(stream["info"], "desc"), "channels")
    described = listing.get("channel", []) if isinstance(listing, dict) else []
    described = described if len(described) == count else [{}] * count
    labels = [_field(each, "label") or f"channel {n + 1}" for n, each in enumerate(described)]
    others = [
        n for n, each in enumerate(described) if _field(each, "type").upper() not in ("", "EEG")
    ]
    if hints.channels:
        orders = [[n for n in range(count) if n not in others], list(range(count))]
        others += stored.name_channels(path, labels, orders, hints, f"{count} channels")
    units = [stored.unit_named(_field(each, "unit")) for each in described]
    return labels, units, dict.fromkeys(others, stored.NOT_SCALP)
