"""The error bars of `fit` against those of `sample`, where the scoreboard ran both."""

from pathlib import Path

import numpy as np

import bayesfault as bf

RUNS = Path("runs/scoreboard")

for summary in sorted((RUNS / "sample").glob("*/*/summary.json")):
    name = summary.parent.relative_to(RUNS / "sample")
    sampled, fitted = (bf.load(RUNS / verb / name) for verb in ("sample", "fit"))
    # By place, since rounding may leave the two grids a little apart.
    nodes = sampled.surface.to_dataframe().query("constrained > 0").reset_index(drop=True)
    own, other = (run.predict(nodes[["lon", "lat", "depth_km"]]) for run in (sampled, fitted))
    ratio = (
        (other.distance_q95_km - other.distance_q05_km)
        / (own.distance_q95_km - own.distance_q05_km)
    ).dropna()
    shift = (other.distance_km.abs() / nodes.z_sd_km).dropna()
    print(
        f"{name}: the band is {np.median(ratio):.2f} times as wide, and the surface lies "
        f"{np.median(shift):.1f} posterior sd away"
    )
