"""Reads a table of text as a spreadsheet or an editor saves it."""

import codecs
import csv
import io
from pathlib import Path

from spiking.datasets.trial import DataError, warn

_LARGEST_TABLE = 64 << 20
_DELIMITERS = ",;\t"


def read_table(path: Path) -> tuple[list[str], dict[int, list[str]]]:
    """The header, and each row that is not blank under its line number. Cells stay text."""
    text = _read_text(path)
    first_line = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(_DELIMITERS, key=first_line.count)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}, is not valid CSV: {error}.") from error
    rows = {line: row for line, row in lines if any(row) and not row[0].startswith("sep=")}
    if not rows:
        raise DataError(f"{path} is empty.")
    header = rows.pop(min(rows))
    while not header[-1]:
        header.pop()
    for line, row in rows.items():
        if any(row[len(header) :]):
            raise DataError(
                f"{path}, line {line}, has more cells than the header, {header[0][:40]!r}. The"
                f" first row must name the columns, and a value with {delimiter!r} needs quotes."
            )
    return header, {line: (row + [""] * len(header))[: len(header)] for line, row in rows.items()}


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_TABLE + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > _LARGEST_TABLE:
        raise DataError(f"{path} is over {_LARGEST_TABLE >> 20} MiB, too large for a manifest.")
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text, guessed = content.decode("utf-16" if utf16 else "utf-8-sig"), False
    except UnicodeDecodeError:
        # Excel's plain "CSV" uses the computer's code page, and does not say which that is.
        text, guessed = content.decode("cp1252", errors="backslashreplace"), True
    if "\0" in text:
        raise DataError(
            f"{path} is not a text table. Give a manifest: a CSV file with the columns path,"
            " subject and label."
        )
    if guessed:
        warn(
            f"{path} is not UTF-8, so it was read as Western European text. If names look wrong,"
            ' save it as "CSV UTF-8".'
        )
    return text
