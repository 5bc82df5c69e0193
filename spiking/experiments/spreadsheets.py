"""CSV in which a name cannot become a formula."""

import re
from typing import Any

import pandas as pd

# A signed number is no formula, and labels such as -1 must stay as they are.
_FORMULA = re.compile(r"(?![-+]\d*\.?\d+\Z)('*\s*[-+=@]|[\t\r])")


def as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def encode(table: pd.DataFrame) -> bytes:
    texts = {name: table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    return str(table.assign(**texts).to_csv(index=False, lineterminator="\n")).encode()
