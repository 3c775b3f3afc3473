"""Telling GNSS, InSAR and waveforms from catalogues, by their content."""

import os
import re
from pathlib import Path
from typing import Literal

from bayesfault._errors import InputError
from bayesfault._readers.read import read
from bayesfault._readers.table import Table, table_from_text, table_from_workbook
from bayesfault._readers.text import Text, decode, read_bytes
from bayesfault._readers.workbook import is_workbook

_FIRST_LINES = 300


def is_one_event(path: str) -> bool:
    """False for a file that needs options, which the catalogue's reader then reads or refuses."""
    try:
        return os.path.isfile(path) and len(read(path)) == 1
    except InputError:
        return False


def kind_of(path: str | os.PathLike[str]) -> Literal["gnss", "insar", "teleseismic"] | None:
    """None for anything else, which the catalogue's reader then reads or refuses."""
    if os.path.isdir(path) and _holds_waveforms(Path(path)):
        return "teleseismic"
    if not os.path.isfile(path):  # a pipe can be read only once
        return None
    try:
        table = _beginning(os.fspath(path))
    except InputError:
        return None
    if table.has("los") or table.has("look_u"):
        return "insar"
    moved = any(table.has(component) for component in ("east", "north", "up"))
    return "gnss" if moved and table.has("lon", "lat") and not table.has("depth") else None


def _holds_waveforms(folder: Path) -> bool:
    """Prepared, or raw under a name that is usual for them."""
    names = (own.name.lower() for own in folder.rglob("*"))
    return any(re.search(r"^waveforms(-sh)?\.npz$|sac|seed|[bh]h[zne12]", name) for name in names)


def _beginning(source: str) -> Table:
    content = read_bytes(source)
    if is_workbook(content):
        return table_from_workbook(content, source)
    lines = decode(content, source).content.split("\n", _FIRST_LINES)[:_FIRST_LINES]
    return table_from_text(Text(source, "\n".join(lines)))
