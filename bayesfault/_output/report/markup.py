"""Pieces of HTML. Every function takes plain text, and escapes it."""

import base64
import html
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bayesfault._arrays import Array

_LONGEST_TEXT, _MOST_ITEMS = 1000, 60


def text(content: object, limit: int = _LONGEST_TEXT) -> str:
    whole = str(content)
    kept = whole[:limit] + " … (cut short)" * (len(whole) > limit)
    # A file's name may hold bytes that are not UTF-8.
    return html.escape(kept.encode(errors="replace").decode())


def number(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(number, value))
    if value is None or value != value:
        return "–"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return str(value)


def bullets(items: Sequence[str]) -> str:
    shown = "".join(f"<li>{text(item)}</li>" for item in items[:_MOST_ITEMS])
    return f"<ul>{shown}</ul>{_more(len(items))}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    body = list(rows)
    lines = ["".join(f"<th>{text(cell)}</th>" for cell in header)]
    lines += ["".join(f"<td>{text(number(c), 200)}</td>" for c in r) for r in body[:_MOST_ITEMS]]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>{_more(len(body))}"


def aside(content: str) -> str:
    return f'<p class="aside">{text(content)}</p>'


def _more(count: int) -> str:
    return aside(f"{count - _MOST_ITEMS} more are in summary.json.") if count > _MOST_ITEMS else ""


def script_json(content: Any) -> str:
    """JSON that cannot end its script element. Arrays take Plotly's binary form."""
    return json.dumps(content, default=_packed, separators=(",", ":")).replace("<", "\\u003c")


def _packed(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value.item()
    # Single precision would round a longitude to a metre or two, which a small fault would show.
    precise = value.ndim == 1 and _far_from_zero(value)
    kind = "i4" if value.dtype.kind in "iub" else "f8" if precise else "f4"
    data = base64.b64encode(value.astype(f"<{kind}").tobytes()).decode()
    return {"dtype": kind, "bdata": data, "shape": ",".join(map(str, value.shape))}


def _far_from_zero(values: Array) -> bool:
    known = values[np.isfinite(values)].astype(float)
    return bool(len(known) and np.abs(known).max() > 1000 * np.ptp(known))
