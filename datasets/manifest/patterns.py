"""Expands a path with `*` and placeholders into files, with what their names say."""

import re
import unicodedata
from pathlib import Path

from spiking.datasets.trial import DataError

COLUMNS = ("subject", "session", "label", "stimulus", "group", "trial")
_PLACEHOLDER = re.compile(rf"\{{({'|'.join(COLUMNS)})\}}", re.IGNORECASE)
_WILD = re.compile(rf"(\*|\{{(?:{'|'.join(COLUMNS)})\}})", re.IGNORECASE)
_NO_RECORDING = re.compile(r"^\.|^manifest\.|[-_]eve\.fif$|_(events|channels)\.tsv$", re.IGNORECASE)
_MOST_WILD = 4  # In one name. Matching takes its length to this power.


def is_pattern(cell: str) -> bool:
    return bool(_WILD.search(cell))


def filled(cell: str, values: dict[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: values.get(found[1].lower(), found[0]), cell)


def expand(folder: Path, cell: str, where: str) -> list[tuple[Path, dict[str, str]]]:
    written = unicodedata.normalize("NFC", cell.strip('"').replace("\\", "/"))
    parts = [_WILD.split(part) for part in written.split("/") if part]
    for pieces in parts:
        if "" in pieces[2:-1:2] or len(pieces) // 2 > _MOST_WILD:
            raise DataError(
                f"{where}: in {cell}, put fixed text between any two of * and the placeholders, and"
                f" at most {_MOST_WILD} of them in one name."
            )
    found: list[tuple[Path, dict[str, str]]] = []
    for flags in re.NOFLAG, re.IGNORECASE:
        found = [(Path("/") if written.startswith("/") else folder, {})]
        for pieces in parts:
            found = [
                each for path, known in found for each in _step(path, pieces, known, flags, where)
            ]
        if found := [each for each in found if each[0].is_file() or each[0].suffix]:
            return found
    raise DataError(f"{where}: no file matches {cell}. Paths are relative to the manifest.")


def _step(
    folder: Path, pieces: list[str], known: dict[str, str], flags: int, where: str
) -> list[tuple[Path, dict[str, str]]]:
    if len(pieces) == 1 and (folder / pieces[0]).exists():
        return [(folder / pieces[0], known)]
    try:
        names = sorted(each.name for each in folder.iterdir()) if folder.is_dir() else []
    except OSError as error:
        raise DataError(f"{where}: cannot open {folder}: {error.strerror}.") from error
    found = []
    for name in (each for each in names if not _NO_RECORDING.search(each)):
        values = _values(unicodedata.normalize("NFC", name), pieces, known, flags, where)
        found += [] if values is None else [(folder / name, known | values)]
    return found


def _values(
    name: str, pieces: list[str], known: dict[str, str], flags: int, where: str
) -> dict[str, str] | None:
    """A placeholder takes letters and digits alone if it can. One person must not become two."""
    for characters in r"[^\W_]", ".":
        readings = [
            re.fullmatch(_regex(pieces, known, characters, lazy), name, flags) for lazy in ("", "?")
        ]
        if readings[0] and readings[1]:
            one, other = (each.groupdict() for each in readings if each)
            if one != other:
                raise DataError(
                    f"{where}: {name} fits the path both as {one} and as {other}. Spell out more of"
                    " its name."
                )
            return one
    return None


def _regex(pieces: list[str], known: dict[str, str], characters: str, lazy: str) -> str:
    regex, seen = "", set()
    for place, piece in enumerate(pieces):
        column = piece[1:-1].lower()
        if place % 2 == 0 or column in known:
            regex += re.escape(known[column] if place % 2 else piece)
        elif piece == "*":
            regex += f".*{lazy}"
        else:
            regex += f"(?P={column})" if column in seen else f"(?P<{column}>{characters}+{lazy})"
            seen.add(column)
    return regex
