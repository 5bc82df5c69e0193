"""Reads a small table, from text or from an Excel workbook. Its cells stay text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from spiking.datasets import text
from spiking.datasets.trial import DataError, warn

_LARGEST_TABLE = 64 << 20
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES, _MOST_ROWS, _MOST_COLUMNS = 50, 1 << 20, 1000
_FORCED_TEXT = re.compile(r'="(.*)"')  # How exporters keep Excel from reading 01 as 1.
# Runs of accents, rare signs, and pairs that are UTF-8: all point to another code page.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81-\x84\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]")

Rows = dict[int, list[str]]


def read_table(path: Path, key: str) -> tuple[list[str], Rows]:
    """The header, and each row that is not blank under its line number.

    The header is the first row that has the cell `key`, or else the first row.
    """
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_TABLE + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    _check_size(path, len(content))
    zipped = content.startswith(b"PK\x03\x04")
    rows = _workbook_rows(content, path, key) if zipped else _text_rows(content, path, key)
    if not rows:
        raise DataError(f"{path} is empty.")
    first = _header_line(rows, key) or min(rows)
    header, rows = rows[first], {line: row for line, row in rows.items() if line > first}
    while not header[-1]:
        header.pop()
    for line, row in rows.items():
        if any(row[len(header) :]):
            raise DataError(
                f"{path}, line {line}, has more cells than the header, which starts with"
                f" {header[0][:40]!r}. Name every column, and quote values that hold the delimiter."
            )
    return header, {line: (row + [""] * len(header))[: len(header)] for line, row in rows.items()}


def _check_size(path: Path, size: int) -> None:
    if size > _LARGEST_TABLE:
        raise DataError(f"{path} is over {_LARGEST_TABLE >> 20} MiB, too large for a manifest.")


def _not_a_table(path: Path, cause: str) -> DataError:
    return DataError(
        f"{path} is not a table: {cause}. Give a data set's folder, or a manifest: a CSV, TSV or"
        " xlsx file with the columns path, subject and label."
    )


def _header_line(rows: Rows, key: str) -> int | None:
    return next((n for n, row in rows.items() if key in (cell.casefold() for cell in row)), None)


def _text_rows(content: bytes, path: Path, key: str) -> Rows:
    lines = io.StringIO(_decode(content, path).rstrip("\x1a"), newline="").readlines()
    word = re.compile(rf'(^|[{_DELIMITERS}])[\s"]*{key}[\s"]*($|[{_DELIMITERS}])', re.IGNORECASE)
    filled = [n for n, line in enumerate(lines) if line.strip() and not line.startswith("sep=")]
    if not filled:
        return {}
    start = next((n for n in filled[:_MOST_TITLE_LINES] if word.search(lines[n])), filled[0])
    delimiter = max(_DELIMITERS, key=lines[start].count)
    rows = text.rows(["\n"] * start + lines[start:], delimiter, path)
    return {line: [_FORCED_TEXT.sub(r"\1", cell) for cell in row] for line, row in rows}


def _decode(content: bytes, path: Path) -> str:
    try:
        decoded, guessed = content.decode(text.marked_encoding(content)), False
    except UnicodeDecodeError:
        # Excel's plain "CSV" uses the computer's code page, and does not say which that is.
        decoded, guessed = content.decode("cp1252", errors="replace"), True
    if "\0" in decoded:
        raise _not_a_table(path, "it holds NUL bytes")
    if guessed and (odd := _NOT_WESTERN.search(content)):
        line = content.count(b"\n", 0, odd.start()) + 1
        raise DataError(
            f"{path} is not UTF-8, and line {line} is not Western European text either. Save it as"
            ' "CSV UTF-8", or as xlsx.'
        )
    if guessed:
        warn(
            f"{path} is not UTF-8, so it was read as Western European text. If names look wrong,"
            ' save it as "CSV UTF-8".'
        )
    return decoded


def _workbook_rows(content: bytes, path: Path, key: str) -> Rows:
    """Of the first visible sheet that has the cell `key`."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which we do not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets = {sheet.title: _sheet_rows(sheet) for sheet in visible}
        fitting = [title for title, rows in sheets.items() if _header_line(rows, key)]
        title = (fitting or list(sheets))[0]
    except DataError:
        raise
    except Exception as error:  # Damage can show as nearly any error.
        raise _not_a_table(path, "it is a zip file, but no sound xlsx workbook") from error
    if len(fitting) > 1:
        warn(f"{path} has several sheets that could be the manifest. Only {title!r} was read.")
    return sheets[title]


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # The size that a sheet claims is often wrong.
    rows: Iterable[Any] = sheet.iter_rows(max_row=_MOST_ROWS)
    shown = ((n, [_shown(c) for c in row[:_MOST_COLUMNS]]) for n, row in enumerate(rows, 1) if row)
    return {line: cells for line, cells in shown if any(cells)}


def _shown(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float) and value == int(value):
        # Subject 01 may be the number 1 in the format 00.
        padded = re.fullmatch(r"0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else str(value).strip()
