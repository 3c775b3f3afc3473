"""An uncertainty study: where the error bars come from, and whether they hold."""

import bayesfault as bf

model = bf.FaultModel(bf.simulate("listric", "listric", force=True), sampler={"seed": 1})
nodes = model.sample().surface
slipped = nodes.where(nodes.constrained == 1)
for name in ("z_sd_km", "z_sd_tensors_km", "z_sd_kappa_km"):
    print(f"{name}: {float(slipped[name].median()):.2f} where the fault slipped")

# For an answer, drop `quick` and ask for 100 replicates.
print(bf.calibrate(model, "calibration", replicates=10, quick=True, force=True)["verdict"])
