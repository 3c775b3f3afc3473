"""Model files of older formats, rewritten in the present one with the meaning that they had."""

from collections.abc import Mapping
from typing import Any


def migrated(tables: Mapping[str, Any]) -> dict[str, Any]:
    tables = dict(tables)
    if tables.get("format_version") == 1:
        # Format 2 only adds keys. A stated `smoothing` still selects format 1's model.
        tables["format_version"] = 2
        if isinstance(tables.get("data"), list | tuple):
            tables["data"] = [_with_p_alone(entry) for entry in tables["data"]]
    return tables


def _with_p_alone(entry: Any) -> Any:
    """Format 1 knew no SH, and passed over it in a folder that held some."""
    is_waveforms = isinstance(entry, dict) and entry.get("kind") == "teleseismic"
    return {"phases": ["P"]} | entry if is_waveforms else entry
