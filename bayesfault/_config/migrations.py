"""Model files of older formats, rewritten in the present one with the meaning that they had."""

from collections.abc import Mapping
from typing import Any


def migrated(tables: Mapping[str, Any]) -> dict[str, Any]:
    tables = dict(tables)
    if tables.get("format_version") == 1:
        # Format 2 only adds keys. A stated `smoothing` still selects format 1's model.
        tables["format_version"] = 2
    return tables
