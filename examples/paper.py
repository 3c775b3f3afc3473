"""From Gorkha's files to the figures and the table of a short paper.

bayesfault example gorkha
python examples/paper.py gorkha gorkha-paper
"""

import sys
from pathlib import Path

import bayesfault as bf
from bayesfault import figures

data, out = map(Path, sys.argv[1:3])
files = [data / f"{name}.csv" for name in ("gnss", "insar-ascending", "insar-descending")]
run = bf.FaultModel(files, event=data / "event.toml").sample(seed=1)
run.save(out / "run")  # its estimates.csv is the table, and residuals.csv the supplement's
print(run.summary["answer"])
print(run.details["estimates"].to_dataframe().to_string(float_format="{:.4g}".format))

kathmandu = {"lon": [85.32], "lat": [27.71]}
print("Under Kathmandu:", run.predict(kathmandu).iloc[0].round(2).to_string(), sep="\n")

figures.save(run, out / "figures", "pdf")

# Any figure can be restyled, or drawn on.
panels = figures.plot(run, "slip-map")
for axes in panels:
    axes.plot(kathmandu["lon"], kathmandu["lat"], "ws", markeredgecolor="k", markersize=4)
    axes.annotate("Kathmandu", (85.28, 27.68), ha="right", va="top", size=7)
panels[0].figure.savefig(out / "slip-under-kathmandu.pdf")
