"""A model composed from the parts, with a surface prior of your own: a listric fault's one arc."""

import numpy as np
import pymc as pm

import bayesfault as bf
from bayesfault import parts


class Arc(parts.SurfacePrior):
    """A plane that bends down its dip, with one radius of curvature and in no other way."""

    def hyperpriors(self):
        return {"radius": parts.LogNormal(median=50, log_sd=1)}  # km

    def coefficients(self, segment, hyperparameters, whitening):
        x_km, y_km = segment.splines.control_points_km.T
        offset_km, slope = pm.Normal("offset", 0, 1), pm.Normal("slope", 0, 0.3, shape=2)
        bend_km = y_km**2 / (2 * hyperparameters["radius"])
        return offset_km + slope[0] * x_km + slope[1] * y_km + bend_km


# Noisy normals of z = y² / 200, and one well that met the fault.
rng = np.random.default_rng(0)
x, y = rng.uniform(-20, 20, (2, 150))
normal = np.array([0 * y, -y / 100, 0 * y + 1]) + 0.03 * rng.normal(size=(3, 150))
normal /= np.linalg.norm(normal, axis=0)
table = dict(zip(["x_km", "y_km", "nx", "ny", "nz"], [x, y, *normal], strict=True))
well = parts.Elevations(np.array([[5.0, 10.0, 0.5]]), sd_km=np.array([0.2]), name="well")

# FaultModel reads the data and chooses the fault's plane and splines. It fits nothing yet.
ready = bf.FaultModel(table).parts
normals = next(data for data in ready.datasets if data.name == "mechanisms")
model = parts.build_model(ready.fault, [normals, well], None, Arc(), parts.Constrained())

idata = pm.sample(300, tune=300, chains=2, model=model, nuts_sampler="nutpie", random_seed=1)
radius_km = idata["posterior"]["radius"]
print(f"The true radius is 100 km; found {float(radius_km.mean()):.0f} km.")
