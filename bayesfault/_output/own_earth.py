"""The elastic earth in which a run's slip acts, as the run keeps it in `details["earth"]`."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayesfault._arrays import Array
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.geodetic.earth import ElasticEarth, without_water
from bayesfault._geometry.frame import Frame
from bayesfault._greens.layers import Layers
from bayesfault._inference.fit.optimum import Optimum


def end_to_end(posterior: xr.Dataset) -> dict[str, Array]:
    """Each variable, with one axis for the draws of all the chains."""
    return {str(k): v.values.reshape(-1, *v.shape[2:]) for k, v in posterior.data_vars.items()}


def offsets_km(optimum: Optimum, draws: xr.Dataset) -> Array:
    """(draws, K) the coefficients of the fault, less those of the apparent surface."""
    values, count = optimum.state.values, draws.sizes["chain"] * draws.sizes["draw"]
    if optimum.slip is None:
        return np.zeros((count, draws.sizes["coefficient"]))
    drawn = {name: own for name, own in end_to_end(draws).items() if name in values}
    each = ({**values, **{name: own[row] for name, own in drawn.items()}} for row in range(count))
    return np.array([optimum.slip.marginal.offset.at(own) for own in each])


def describe_earth(optimum: Optimum, draws: xr.Dataset) -> list[xr.Dataset]:
    """For each segment. The earth is that of the first GNSS or InSAR, or else of the waveforms."""
    offset_km, earth, whole = offsets_km(optimum, draws), _earth_of(optimum), optimum.state
    layering: float | xr.DataArray = earth.layering
    if any(isinstance(data, Displacements) for data in optimum.data.linear):
        layering = draws.get("layering", whole.values.get("layering", layering))
    shared = xr.Dataset({"layering": ("draw", np.resize(layering, len(offset_km)))})
    shared["poisson"] = earth.poisson
    if earth.layers is not None:
        shared["layers"] = ("layer", "thickness_vp_vs_density"), np.array(earth.layers.rows)
    ground_km = optimum.data.ground_km(whole.cells)
    return [
        shared.assign(
            offset_km=(("draw", "coefficient"), offset_km[:, coefficients].astype(np.float32)),
            ground_km=("cell", ground_km[cells]),
        )
        for coefficients, cells in zip(
            whole.segment.splines.slices, whole.cells.slices, strict=True
        )
    ]


def _earth_of(optimum: Optimum) -> ElasticEarth:
    for data in optimum.data.linear:
        if isinstance(data, Displacements):
            return data.earth
    from bayesfault._data.teleseismic.data import Teleseismic

    nowhere = (np.zeros(0),) * 3
    for data in optimum.data.linear:
        if isinstance(data, Teleseismic):
            return ElasticEarth(*nowhere, layers=without_water(data.earth.source))
    return ElasticEarth(*nowhere, layering=0.0)


@dataclass(frozen=True, eq=False)
class StoredEarth(ElasticEarth):
    """For other points than the data's, whose heights gave the ground over each cell."""

    over_cells_km: Array = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def at(cls, stored: xr.Dataset, lon: Array, lat: Array, height_km: Array) -> "StoredEarth":
        """Its rows are east, north and up at each point in turn."""
        return cls(
            lon.repeat(3),
            lat.repeat(3),
            np.tile(np.eye(3), (len(lon), 1)),
            float(stored["poisson"]),
            Layers.from_rows(stored["layers"]) if "layers" in stored else None,
            height_km.repeat(3),
            over_cells_km=stored["ground_km"].values,
        )

    def ground_km(self, frame: Frame, over_km: Array) -> Array:
        return self.over_cells_km
