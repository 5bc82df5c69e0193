"""Opens recordings saved as text, by OpenBCI, Muse and Emotiv software among others."""

import itertools
import math
from array import array
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from spiking.datasets.formats import clock, events, stored, text, text_layout
from spiking.datasets.formats.stored import Hints, Stored
from spiking.datasets.formats.text_layout import TextLayout
from spiking.datasets.trial import DataError, Signal, check_size, warn

_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2048])
_CLOCK_ERROR = 0.005  # A computer's clock and a headset's differ by less.
_SLOWEST_CLOCK = 20  # With fewer rows to a unit of time, it is unclear what the unit is.


def open_file(path: Path, hints: Hints) -> Stored:
    with text.opened(path) as file:
        check_size(path, path.stat().st_size)
        lines = text.lines(file, path)
        head = list(itertools.islice(lines, text_layout.HEAD_LINES))
        layout = text_layout.recognise(head, path, hints)
        body = itertools.chain(["\n"] * layout.first_line, head[layout.first_line :], lines)
        signal, times, marks = _samples(text.rows(body, layout.delimiter, path), layout, path)
    # The software writes a row of zeros before the board has sent anything.
    if layout.from_openbci and signal.any() and (blank := int(signal.any(axis=1).argmax())):
        signal, times = signal[blank:], times[blank:]
        marks = {row - blank: mark for row, mark in marks.items() if row >= blank}
        warn(f"{path.name} starts with rows of zeros, which were left out: {blank}.")
    signal *= [stored.microvolts(path, layout.units[n], hints) for n in layout.electrodes]
    seconds = _seconds(times, layout)
    sfreq = _rate(seconds, layout, path, hints)
    cuts = [] if seconds is None else _cuts(seconds, int(np.isfinite(times).argmax()), sfreq)

    def read(channels: list[int], start: int, stop: int) -> Signal:
        return signal[start:stop, [layout.electrodes.index(n) for n in channels]].T.copy()

    def triggers() -> list[events.Event]:
        values = np.full(len(signal), "", object)
        values[list(marks)] = list(marks.values())
        return events.of_triggers(values, sfreq)

    whole = layout.labels, sfreq, len(signal), read
    return Stored(*whole, events=cuts, triggers=triggers, in_memory=True)


def _cuts(seconds: Signal, first_row: int, sfreq: float) -> list[events.Event]:
    steps = np.diff(clock.without_jitter(seconds, sfreq))
    return [
        events.Event(events.CUT, (first_row + row + 1) / sfreq, max(0.0, steps[row] - 1 / sfreq))
        for row in np.flatnonzero(clock.gaps(steps, sfreq)).tolist()
    ]


def _samples(
    rows: text.Rows, layout: TextLayout, path: Path
) -> tuple[Signal, Signal, dict[int, str]]:
    """[samples, electrodes]; each sample's time, or NaN; and the markers, by sample."""
    values, times, marks = array("d"), array("d"), {}
    needed = min(layout.width, max(layout.electrodes, default=0) + 1)
    eventful, cut_short, shortest = 0, 0, math.inf
    commas: dict[bool, str] = {}  # A cell with a comma, by whether it may mark thousands.
    for line, row in rows:
        if text.is_comment(row[0]):
            continue
        if cut_short:
            raise DataError(f"{path.name}, line {cut_short}, has too few cells. Correct it.")
        if any(row[len(layout.labels) :]):
            raise DataError(f"{path.name}, line {line}, has too many cells. Correct it.")
        cells = [row[n] for n in layout.electrodes if n < len(row)]
        if (
            len(row) < needed
            or len(cells) < len(layout.electrodes)
            or len(row) < shortest < math.inf
        ):
            cut_short = line
        elif cells and not any(cells):
            eventful += 1
        else:
            shortest = min(len(row), layout.width)
            try:
                values.extend([float(cell) for cell in cells])
            except ValueError:
                values.extend(text.numbers(cells, f"{path.name}, line {line}"))
                commas |= {text.could_be_thousands(cell): cell for cell in cells if "," in cell}
            mark = (
                row[layout.marker] if layout.marker is not None and layout.marker < len(row) else ""
            )
            if mark.strip("0.,"):
                marks[len(times)] = mark
            has_time = layout.clock is not None and layout.clock < len(row)
            times.append(_time(row[layout.clock or 0]) if has_time else math.nan)
    if list(commas) == [True]:
        raise DataError(
            f"{path.name} has numbers like {commas[True]}, where the comma could mark decimals or"
            " thousands. Save them with a decimal point, and without groups."
        )
    if cut_short:
        warn(f"{path.name} ends in the middle of line {cut_short}, which was left out.")
    if eventful:
        warn(f"Skipped {eventful} rows of {path.name} that hold no sample.")
    return np.array(values).reshape(len(times), len(layout.electrodes)), np.array(times), marks


def _time(cell: str) -> float:
    try:
        return text.number(cell)
    except ValueError:
        pass
    try:
        # In milliseconds, which `_seconds` knows by their size.
        return 1e3 * datetime.fromisoformat(cell).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan


def _seconds(times: Signal, layout: TextLayout) -> Signal | None:
    known = np.flatnonzero(np.isfinite(times))
    if layout.clock is None or len(known) < max(2, len(times) / 2):
        return None
    times = np.interp(np.arange(known[0], known[-1] + 1), known, times[known])
    name = layout.labels[layout.clock].casefold().rstrip(")] ")
    if 1e11 < times[0] < 1e14 or name.endswith(("(ms", "[ms", "_ms", " ms")):
        return times / 1e3
    return times if np.median(np.diff(times)) < 1 / _SLOWEST_CLOCK else None


def _rate(seconds: Signal | None, layout: TextLayout, path: Path, hints: Hints) -> float:
    measured = None
    if seconds is not None:
        steps = np.diff(seconds)
        gaps = np.abs(steps) > max(clock.GAP_SECONDS, 5 * np.median(steps))
        if gaps.any():
            warn(
                f"{path.name} has gaps in time: {gaps.sum()}, of {np.abs(steps[gaps]).sum():.1f} s"
                " in all. Its samples were joined, so start and stop count without the gaps."
            )
        if steps[~gaps].sum() > 0:
            measured = float(1 / steps[~gaps].mean())
    if measured and not (layout.sfreq or hints.sfreq):
        usual = float(_USUAL_RATES[np.abs(_USUAL_RATES - measured).argmin()])
        sfreq = usual if abs(usual - measured) <= _CLOCK_ERROR * usual else round(measured, 2)
        warn(f"Where a file states no rate, its time stamps were used: {sfreq:g} Hz.")
        return sfreq
    sfreq = stored.rate(path, layout.sfreq, hints)
    if measured:
        stored.compare_with_clock(path, sfreq, measured)
    return sfreq
