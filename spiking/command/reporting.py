"""`spiking report`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jinja2

from spiking.command import terminal
from spiking.command.display import Display
from spiking.datasets import DataError
from spiking.experiments.files import DamagedError
from spiking.experiments.reports.page import save_report
from spiking.experiments.reports.table import FILES, Table, shown
from spiking.experiments.scoring import comparison, standings
from spiking.experiments.scoring.comparison import Run
from spiking.experiments.storage import finished, results


def report(paths: Sequence[Path]) -> None:
    paths = [path.expanduser() for path in paths]
    if len(paths) == 1 and (paths[0] / finished.LINEUP).exists():
        report_comparison(paths[0])
        return
    runs = [finished.open_run(path) for path in paths]
    with _trusting(paths):
        if len(runs) > 1:
            _show_pairs(runs)
            return
        folder = Path(runs[0].name)
        save_report(folder, runs[0].results, runs[0].predictions, folder)
        Display().conclude(runs[0].results, folder)


def report_comparison(folder: Path) -> None:
    models, links = finished.open_comparison(folder)
    with _trusting([folder]):
        table = Table(models)
        table.save(folder, links)
    header, *rows = table.cells()
    shown_table = terminal.table(header[0], numbers=header[1:])
    for row in rows:
        shown_table.add_row(*row)
    console = terminal.console()
    console.print(shown_table)
    files = ", ".join(str(folder / name) for name in FILES)
    console.print(table.caption, *table.warnings, f"Written: {files}", sep="\n", soft_wrap=True)


@contextmanager
def _trusting(paths: Sequence[Path]) -> Iterator[None]:
    """Results can be valid JSON, and still have lost what a report needs."""
    try:
        yield
    except DataError:
        raise
    except (*results.MALFORMED, jinja2.UndefinedError) as error:
        where = " or ".join(map(str, paths))
        raise DamagedError(f"The results in {where} are damaged: {error!r}.") from error


def _show_pairs(runs: Sequence[Run]) -> None:
    differences = comparison.compare(runs)
    scores = terminal.table("Run", "Model", numbers=["Accuracy, %", "Balanced accuracy, %"])
    models = {run.name: run.results["settings"]["model"] for run in runs}
    for row in standings.rows_of([[run] for run in runs]):
        scores.add_row(row.name, models.get(row.name, ""), shown(row.accuracy), shown(row.balanced))
    gaps = terminal.table("Run", "Less", numbers=["People", "Points", "95% interval", "p"])
    for gap in differences:
        interval = " to ".join(f"{100 * end:+.1f}" for end in gap.interval)
        gaps.add_row(
            *gap.names, str(gap.people), f"{100 * gap.mean:+.1f}", interval, f"{gap.p:.2g}"
        )
    lines = ["In brackets are 95% intervals.", comparison.describe_test(len(differences))]
    console = terminal.console()
    console.print(scores, gaps)
    console.print(*lines, *standings.warnings_for(runs), sep="\n", soft_wrap=True)
