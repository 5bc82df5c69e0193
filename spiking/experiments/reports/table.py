"""A comparison's table as HTML, CSV, LaTeX and Markdown. A name from the user stays text."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from spiking.experiments.files import write_atomically
from spiking.experiments.reports import methods, page
from spiking.experiments.scoring import standings
from spiking.experiments.scoring.comparison import Run
from spiking.experiments.scoring.standings import Estimate, Row
from spiking.experiments.storage.results import FORMAT, REPORT, encode_csv

CSV, LATEX, MARKDOWN = "table.csv", "table.tex", "table.md"
FILES = REPORT, CSV, LATEX, MARKDOWN
_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
}


class Table:
    def __init__(self, models: Sequence[Sequence[Run]]) -> None:
        """Each model has a run for each seed."""
        self._models = models
        self.rows, test = standings.with_differences(standings.rows_of(models))
        first, seeds = models[0][0], len(models[0])
        people = first.predictions.subject.nunique()
        self.caption = (
            f"Accuracy by segment in % (95% interval) on {people}"
            f" {'person' if people == 1 else 'people'}, with every model on the same folds."
            + f" Figures and intervals are means over {seeds} seeds, and SD is the standard"
            " deviation of the seeds' accuracies." * (seeds > 1) + f" {test}"
        )
        self.warnings = standings.warnings_for([runs[0] for runs in models])

    def cells(self) -> list[list[str]]:
        """The header first. Columns that would say nothing are left out."""
        several = len({row.normalize for row in self.rows}) > 1
        columns = {
            "Model": [row.name for row in self.rows],
            "Scaling": [row.normalize * several for row in self.rows],
            "Accuracy": [shown(row.accuracy) for row in self.rows],
            "SD": [
                "" if row.deviation is None else f"{100 * row.deviation:.1f}" for row in self.rows
            ],
            "Balanced accuracy": [shown(row.balanced) for row in self.rows],
            "Difference": [shown(_difference(row), "+") for row in self.rows],
            "p": [f"{row.difference.p:.2g}" if row.difference else "" for row in self.rows],
        }
        kept = ([title, *cells] for title, cells in columns.items() if any(cells))
        return list(map(list, zip(*kept, strict=True)))

    def save(self, folder: Path, links: Sequence[str]) -> None:
        """`links` lead to the folder of each model's first run."""
        write_atomically(folder / CSV, encode_csv(self._numbers()))
        write_atomically(folder / LATEX, self._latex().encode(errors="replace"))
        write_atomically(folder / MARKDOWN, self._markdown().encode(errors="replace"))
        sections = [
            (runs[0], link, methods.in_full(runs[0].results, runs[0].predictions))
            for runs, link in zip(self._models, links, strict=True)
        ]
        values = {"cells": self.cells(), "caption": self.caption, "warnings": self.warnings}
        data = self._models[0][0].results["data"]
        content = page.rendered("comparison.html.jinja", values, sections=sections, data=data)
        write_atomically(folder / REPORT, content)

    def _numbers(self) -> pd.DataFrame:
        def ends(name: str, estimate: Estimate | None) -> dict[str, object]:
            keys = name, f"{name}_low", f"{name}_high"
            return dict(zip(keys, estimate or [None] * 3, strict=True))

        records = [
            {"model": row.name, "normalize": row.normalize}
            | ends("accuracy", row.accuracy)
            | {"seed_deviation": row.deviation}
            | ends("balanced_accuracy", row.balanced)
            | ends("difference", _difference(row))
            | {"p": row.difference and row.difference.p}
            | {"less": row.difference and row.difference.names[1]}
            | {"caveats": " ".join(self.warnings), "format": FORMAT}
            for row in self.rows
        ]
        return pd.DataFrame([{key: _cell(each) for key, each in own.items()} for own in records])

    def _latex(self) -> str:
        header, *rows = (" & ".join(map(_escaped, row)) + r" \\" for row in self.cells())
        columns = "l" + "r" * (len(self.cells()[0]) - 1)
        lines = [
            f"% Written by spiking, format {FORMAT}. It needs no package.",
            r"\begin{table}",
            r"\centering\footnotesize",
            rf"\caption{{{_escaped(' '.join([self.caption, *self.warnings]))}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\hline", header, r"\hline", *rows, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def _markdown(self) -> str:
        def text(cell: str) -> str:
            return re.sub(r"[][\\`*_<>|&~$]", r"\\\g<0>", _on_one_line(cell))

        header, *rows = (f"| {' | '.join(map(text, row))} |" for row in self.cells())
        rule = "|---" + "|--:" * (len(self.cells()[0]) - 1) + "|"
        paragraphs = ["\n".join([header, rule, *rows]), *map(text, [self.caption, *self.warnings])]
        return "\n\n".join([f"<!-- Written by spiking, format {FORMAT}. -->", *paragraphs]) + "\n"


def shown(estimate: Estimate | None, sign: str = "") -> str:
    if estimate is None:
        return ""
    return "{} ({} to {})".format(*(f"{100 * each:{sign}.1f}" for each in estimate))


def _difference(row: Row) -> Estimate | None:
    return (row.difference.mean, *row.difference.interval) if row.difference else None


def _cell(value: object) -> str:
    if isinstance(value, float):  # Without an exponent, a negative number is no formula.
        return f"{value:.6f}" if value < 0 else f"{value:.6g}"
    return "" if value is None else str(value)


def _on_one_line(text: str) -> str:
    return "".join(" " if unicodedata.category(each)[0] in "CZ" else each for each in text)


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(each, each) for each in _on_one_line(text)))
