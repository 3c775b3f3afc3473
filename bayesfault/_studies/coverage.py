"""From the scores of a calibration's replicates to its table and its verdict."""

from typing import Any

import numpy as np
from scipy import stats

from bayesfault._arrays import Array

#: The replicates must rule out a coverage below this before the error bars are said to hold.
_LEAST_SHOWN = 0.80
#: What a 90% interval must hold, under the model and away from it.
_UNDER_MODEL, _AWAY = (0.85, 0.95), (0.80, 1.0)


def coverage_bounds(shares: Array) -> tuple[float, float]:
    """A 95% confidence interval for the mean of values between 0 and 1 (Gaffke, 2005).

    Nodes miss together, so most replicates score near 1 and a few far less. A short study often
    lacks those few, and its standard error is then much too small. So each bound allows for one
    unseen replicate at its own extreme.
    """
    return _lower_bound(shares), 1 - _lower_bound(1 - shares)


def _lower_bound(shares: Array) -> float:
    """The mean under flat Dirichlet weights, as the beta distribution of the same two moments."""
    values = np.append(shares, 0.0)
    mean, variance = values.mean(), values.var() / (len(values) + 1)
    if variance == 0:
        return 0.0
    count = mean * (1 - mean) / variance - 1
    return float(stats.beta.ppf(0.025, mean * count, (1 - mean) * count))


def coverage_rows(truth: str, found: list[dict[str, Any]]) -> list[dict[str, Any]]:
    least, most = _UNDER_MODEL if truth == "model" else _AWAY
    rows = []
    for name in found[0]:
        column = {key: np.array([r[name][key] for r in found]) for key in found[0][name]}
        low, high = coverage_bounds(column["coverage_90"])
        answer = "holds" if low >= _LEAST_SHOWN else "too few"
        if low > most or high < least:
            answer = "fails"
        rows.append(
            {"truth": truth, "quantity": name, "replicates": len(found)}
            | {key: float(values.mean()) for key, values in column.items() if key != "rank"}
            | {
                "coverage_90_low": low,
                "coverage_90_high": high,
                "rank_uniformity_p": float(stats.kstest(column["rank"], "uniform").pvalue),
                "answer": answer,
                "holds": answer == "holds",
            }
        )
    return rows


def coverage_answer(rows: list[dict[str, Any]]) -> str:
    """The worst of the rows' answers."""
    return min((row["answer"] for row in rows), key=["fails", "too few", "holds"].index)


def coverage_verdict(rows: list[dict[str, Any]]) -> str:
    failed = [row for row in rows if row["answer"] == "fails"]
    if not failed:
        coverage = [row["coverage_90"] for row in rows]
        low, high = min(coverage), max(coverage)
        found = f"90% intervals held the truth {low:.0%} to {high:.0%} of the time"
        if coverage_answer(rows) == "too few":
            least = min(row["coverage_90_low"] for row in rows)
            doubt = f"and the true share may be as low as {least:.0%}"
            return f"Too few replicates to tell: {found}, {doubt}. Run more replicates."
        return f"The error bars hold: {found}."
    return (
        "The error bars do NOT hold: "
        + "; ".join(
            f"for truth {row['truth']}, 90% intervals of {row['quantity']} are too "
            f"{'narrow' if row['coverage_90'] < 0.9 else 'wide'} ({row['coverage_90']:.0%})"
            for row in failed
        )
        + "."
    )
