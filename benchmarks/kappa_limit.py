"""The posterior closing on the recipe's surface as κ grows: python kappa_limit.py PICTURE.png"""

import sys
import warnings

import numpy as np
from harness import SCRATCH, data
from matplotlib.figure import Figure

import bayesfault as bf

KAPPAS = (0.03, 0.3, 3.0, 30.0, 300.0)

if __name__ == "__main__":
    warnings.simplefilter("ignore", bf.FaultWarning)
    cases = {
        "Palu, the published field": data("tensor-fields/palu-2018/tensors.csv"),
        "Balochistan, simulated P waves": bf.simulate("balochistan", SCRATCH / "data"),
    }
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(2, 2, width_ratios=[2, 1])
    for (section, trend), (title, source) in zip(panels, cases.items(), strict=True):
        model = bf.FaultModel(source, coupling="conditional", sampler={"seed": 1, "draws": 250})
        folder = SCRATCH / title[:4]
        rows = bf.compare(model, KAPPAS, folder)["rows"]
        runs = [bf.load(folder / row["run"]).surface for row in rows]
        for nodes, kappa, shade in zip(runs[::2], KAPPAS[::2], (0.15, 0.35, 0.8), strict=True):
            top = nodes.isel(y_km=-1)
            band = top.x_km, top.z_q05_km, top.z_q95_km
            section.fill_between(*band, color="C0", alpha=shade, lw=0, label=f"κ = {kappa:g} km⁻²")
        recipe = model.fit().surface.isel(y_km=-1)
        section.plot(recipe.x_km, recipe.z_km, "k", lw=1, label="the recipe")
        section.set(
            title=f"{title}: 90% bands", xlabel="along strike, km", ylabel="top row's z, km"
        )
        distance_km = [row["distance_from_limit_km"] for row in rows]
        trend.loglog(KAPPAS, distance_km, "ko-", label="draws from the recipe")
        for name, label in (("z_sd_kappa_km", "κ's part"), ("z_sd_tensors_km", "tensors' part")):
            part_km = [float(np.sqrt((nodes[name] ** 2).mean())) for nodes in runs]
            trend.loglog(KAPPAS, part_km, "--", label=label)
        trend.set(xlabel="κ, km⁻²", ylabel="root mean square, km")
        print(title, np.round(distance_km, 3), "km; tensors' part", round(part_km[-1], 3))
    for axes in panels[0]:
        axes.legend(frameon=False, fontsize=8)
    figure.savefig(sys.argv[1], dpi=90)
