"""The one figure of each study, as PNG bytes."""

from io import BytesIO
from textwrap import fill
from typing import Any

import numpy as np

from bayesfault._arrays import Array

_INK, _ACCENT = "#31688e", "#d95f02"


def _png(figure: Any) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def kappa_chart(rows: list[dict[str, Any]], verdict: str, drawn: Array | None) -> bytes:
    """`drawn` are draws of κ from the run that samples it, if there is one."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    spread, score = figure.subplots(1, 2, sharex=True)
    kappa, label = column["kappa"], "distance from the best surface"
    spread.loglog(kappa, column["z_sd_mean_km"], "o-", color=_INK, label="standard deviation of z")
    spread.loglog(kappa, column["distance_from_limit_km"], "s--", color=_ACCENT, label=label)
    spread.set(xlabel="κ, km⁻²", ylabel="km")
    spread.yaxis.set_major_formatter("{x:g}")
    spread.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    spread.legend(frameon=False)
    score.set(xlabel="κ, km⁻²", ylabel="log predictive density, less the best (± 2 se)")
    if rows[0]["score_method"] == "none":
        score.text(0.5, 0.5, "The data do not rank κ", ha="center", transform=score.transAxes)
        score.set_yticks([])
    else:
        behind, error = column["behind_best"], 2 * column["behind_best_se"]
        score.errorbar(kappa, -behind, error, fmt="o-", color=_INK, capsize=3)
        if behind.max() > 300:  # or the close rivals could not be seen
            score.set_yscale("symlog", linthresh=10)
    if drawn is not None:
        density = score.twinx()
        bins = np.geomspace(drawn.min(), drawn.max(), 30)
        density.hist(drawn, bins, color=_ACCENT, alpha=0.35, label="posterior of κ")
        density.set(yticks=[], ylim=(0, 2 * density.get_ylim()[1]))
        density.legend(frameon=False, loc="center left")
    for axes in (spread, score):
        axes.set_xticks(kappa, [f"{value:.3g}" for value in kappa])
        axes.set_xticks([], minor=True)
        angles = axes.secondary_xaxis("top")
        angles.set_xticks(kappa, [f"{angle:.2g}°" for angle in column["angle_deg"]])
        angles.set_xlabel("κ as an angle")
        angles.minorticks_off()
    figure.suptitle(fill(verdict, 130), fontsize=9)
    return _png(figure)


def rank_chart(ranks: dict[str, dict[str, Array]]) -> bytes:
    """A row per kind of truth and a column per quantity. Ranks lie between 0 and 1."""
    from matplotlib.figure import Figure
    from scipy.stats import binom

    bins, columns = 10, len(next(iter(ranks.values())))
    figure = Figure(figsize=(3 * columns, 0.5 + 2 * len(ranks)), layout="constrained")
    grid = figure.subplots(len(ranks), columns, squeeze=False, sharex=True)
    for row, (truth, quantities) in zip(grid, ranks.items(), strict=True):
        for axes, (name, values) in zip(row, quantities.items(), strict=True):
            axes.axhspan(*binom.interval(0.99, len(values), 1 / bins), color="0.9")
            axes.hist(values, bins, range=(0, 1), color=_INK, rwidth=0.9)
            axes.set_title(f"{name}; truth: {truth}", fontsize=10)
        row[0].set_ylabel("replicates")
    figure.supxlabel("rank of the truth among the draws (grey: 99% range if uniform)", fontsize=10)
    return _png(figure)
