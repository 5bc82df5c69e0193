"""Names as people type them: in any case, with or without leading zeros."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from spiking.datasets.trial import warn

# What R, pandas, Excel and BIDS write in place of an empty cell.
_MISSING = ("", "n/a", "#n/a", "na", "nan", "<na>", "null", "-")


def composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def simplified(name: str) -> str:
    """Equal for the spellings of one name, such as `Run 01` and `run 1`, or `2` and `2.0`."""
    plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return re.sub(r"(?<![\d.,])0+(?=\d)|\.0*$|,0{1,2}$", "", plain)


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def group_named(cell: str | None) -> str | None:
    """Spellings are merged, since two groups in place of one would leak."""
    return None if cell is None or is_missing(cell) else simplified(cell).replace(" ", "")


def warn_of_lookalikes(kind: str, names: Iterable[str]) -> None:
    spellings = defaultdict(set)
    for name in set(names):
        spellings[simplified(name)].add(name)
    for alike in sorted(sorted(each) for each in spellings.values() if len(each) > 1):
        both = " and ".join(map(repr, alike))
        warn(f"The {kind} {both} count as different. If they are one, spell them alike.")
