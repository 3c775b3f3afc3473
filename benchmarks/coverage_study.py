"""The table of docs/uncertainty.md: python coverage_study.py [CASE ...]

Replicates are kept under runs/coverage, and those that are there are not repeated.
"""

import sys
from pathlib import Path

from harness import MODELS, data

import bayesfault as bf

OUT = Path("runs/coverage")
DEPARTURES = ("model", "not-spline", "heavy-tails", "correlated", "outliers")
#: The set-up, the number of replicates, and the truths.
CASES = {
    "normals": (lambda: bf.simulate("twist", OUT / "twist", force=True), 40, DEPARTURES),
    "tensor-field": (lambda: bf.simulate("listric", OUT / "listric", force=True), 30, DEPARTURES),
    "events": (lambda: data("catalogues/gcmt/chile-interface.csv"), 40, ("model", "all")),
    "geodesy": (lambda: MODELS / "laquila-2009.toml", 15, ("correlated",)),
}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        name, _, chosen = case.partition(":")  # as in events:model,outliers
        source, replicates, truths = CASES[name]
        model = bf.FaultModel(source(), sampler={"seed": 0})
        truths = chosen.split(",") if chosen else truths
        keys = {"replicates": replicates, "truths": truths, "quick": True}
        rows = bf.calibrate(model, OUT / name, **keys)["rows"]
        for first in range(0, len(rows), 3):
            cells = (
                "{coverage_50:.0%}, {coverage_90:.0%}; {width_90:.2g}".format(**row)
                for row in rows[first : first + 3]
            )
            print(f"| {name} | {rows[first]['truth']} | {' | '.join(cells)} |", flush=True)
