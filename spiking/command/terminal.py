"""The look that all commands share."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Column, Table


def console() -> Console:
    """Subjects and labels are the user's text, so nothing is read as markup."""
    return Console(markup=False, highlight=False, emoji=False)


def table(*texts: str, numbers: Iterable[str], caption: str | None = None) -> Table:
    columns = [Column(title, overflow="fold") for title in texts]
    columns += [Column(title, justify="right") for title in numbers]
    return Table(*columns, box=box.SIMPLE_HEAD, caption=caption)
