"""Results as a CSV table."""

from __future__ import annotations

import pandas as pd

from .._support.files import PathLike, located, write_whole
from .branch import Branch


def labelled(branch: Branch) -> pd.DataFrame:
    """Return the points, each with its number before it and the model's labels after it."""
    frame = branch.to_frame().reset_index(names="point")
    for column, label in branch._column_labels.items():
        frame[f"{column}_label"] = label
    return frame


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write ``frame``, whose text a spreadsheet will take as text."""
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].map(_inert, na_action="ignore")
    frame = frame.rename(columns=_inert)
    # Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
    write_whole(located(path), frame.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig", "replace"))


def _inert(text: str) -> str:
    """Keep a spreadsheet from taking ``text`` for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
