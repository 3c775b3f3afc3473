"""Mechanisms, normals and hypocentres, which scatter about the surface or are off the fault."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bayesfault._arrays import Array, PullBack
from bayesfault._backend.lazy import graph, numpy_op, pm, pt
from bayesfault._config.settings import LogNormal
from bayesfault._data.catalogue.mechanisms import TYPICAL_ANGLE_DEG, Mechanisms, slip_along
from bayesfault._data.catalogue.record_misfit import (
    Scatter,
    misfit_of,
    scatter_at,
    second_order,
)
from bayesfault._data.dataset import Dataset, LogLikelihood, State, Unknowns, observed_data
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.simulated_errors import SimulatedErrors
from bayesfault._data.variables import Beta, Hyperprior, Normal
from bayesfault._errors import InputError
from bayesfault._geometry import scatter
from bayesfault._geometry.cells import normal_from_slope
from bayesfault._geometry.splines import Splines

#: The columns of the observed variable `mechanisms`: both nodal normals, and the elevation.
RECORD_COLUMNS = ("n1_x", "n1_y", "n1_z", "n2_x", "n2_y", "n2_z", "z_km")
#: Of each component of `slip_direction`: rakes then scatter by about 12°, and seldom by under 8°.
_SLIP_DIRECTION_SD = 20.0


def kappa_hyperprior(records: Mechanisms) -> Hyperprior:
    """Broad about a scatter of 10°. Locations alone say nothing of κ, so then it is fixed."""
    typical = records.kappa_of(TYPICAL_ANGLE_DEG)
    return LogNormal(median=typical, log_sd=3) if records.oriented.any() else typical


@dataclass(frozen=True, eq=False)
class Events(Dataset):
    """A catalogue in the segment's axes. `kappa_name` is the variable that sets its scatter."""

    records: Mechanisms
    kappa_name: str = "kappa"
    name: str = "mechanisms"

    def hyperpriors(self) -> dict[str, Hyperprior]:
        priors = {self.kappa_name: kappa_hyperprior(self.records)}
        if self.records.located.any():
            spacing_km = np.sqrt(self.records.layout.cell_area_km2)
            priors["scatter"] = LogNormal(median=0.3 * spacing_km, log_sd=2)
        if self.records.bias_sd_rad:
            priors["bias"] = Normal(0.0, np.degrees(self.records.bias_sd_rad), {"axis": [*"xyz"]})
        if sd_km := self.records.offset_sd_km[0]:
            priors["epicentre_offset"] = Normal(0.0, sd_km, {"toward": ["east", "north"]})
        if sd_km := self.records.offset_sd_km[1]:
            priors["depth_offset"] = Normal(0.0, sd_km)
        if count := self.records.slip_directions:
            labels = ({"segment": range(count)} if count > 1 else {}) | {"tangent": [*"xy"]}
            priors["slip_direction"] = Normal(0.0, _SLIP_DIRECTION_SD, labels)
        if self.records.outlier_log_density is not None:
            priors["outlier_share"] = Beta(*scatter.OUTLIER_PRIOR)
        return priors

    def scatter_in(self, state: State) -> Scatter:
        return scatter_at(self.records, state.coefficients, state.values, self.kappa_name)

    def observe(self, unknowns: Unknowns) -> None:
        """One nodal plane and the hypocentre scatter about the surface, or the event is off it."""
        records, segment, count = self.records, unknowns.segment, self.records.candidates
        dims = ("record", *["candidate"] * (count > 1), "record_column")
        labels = {"record": len(records) // count, "candidate": count}
        shape = [graph.dimension(dim, labels.get(dim, list(RECORD_COLUMNS))) for dim in dims]
        observed = _columns_of(records)
        # In the order of `Scatter.scales`.
        known = {name: unknowns.hyperparameters[name] for name in self.hyperpriors()}
        defaults = {self.kappa_name: 1.0, "scatter": 1.0, "outlier_share": 0.0}
        bias = pt.as_tensor(known.get("bias", np.zeros(3))) * (np.pi / 180)
        sideways = pt.as_tensor(known.get("epicentre_offset", np.zeros(2)))
        slip = pt.flatten(known.get("slip_direction", np.zeros(2)))
        scales = pt.stack(
            [known.get(name, np.float64(own)) for name, own in defaults.items()]
            + [bias[k] for k in range(3)]
            + [sideways[0], sideways[1], known.get("depth_offset", np.float64(0))]
            + [slip[k] for k in range(2 * max(records.slip_directions, 1))]
        )
        each = partial(_pointwise, records, segment.splines, observed)
        pointwise = numpy_op.NumpyOp(f"{self.name}_pointwise", each, 1)
        core = "m,c" if count > 1 else "c"
        pm.CustomDist(
            self.name,
            unknowns.coefficients,
            scales,
            pt.zeros(shape[1:]),
            logp=lambda value, *own: pointwise(value, own[0].ravel(), own[1].ravel()),
            random=partial(self._draw, segment),
            signature=f"(k),(s),({core})->({core})",
            observed=observed_data(self.name, observed, dims),
            dims=dims,
        )
        likelihood = _likelihood_of(records, segment.splines)
        total = numpy_op.NumpyOp(f"{self.name}_likelihood", likelihood, 0)
        graph.add_shortcut(graph.Shortcut((self.name,), total(unknowns.coefficients, scales)))

    def _named(self, scales: Array) -> dict[str, Any]:
        """The parts of a vector like `Scatter.scales`. The bias stays in radians."""
        names, slip = (self.kappa_name, "scatter", "outlier_share"), scales[9:]
        return dict(
            zip(names, scales[:3], strict=True),
            bias=scales[3:6],
            epicentre_offset=scales[6:8],
            depth_offset=scales[8],
            slip_direction=slip.reshape(-1, 2) if len(slip) > 2 else slip,
        )

    def _draw(self, segment: Any, *parameters: Array, rng: Any, size: Any) -> Array:
        if self.records.candidates > 1:
            raise InputError("events that may belong to any of several segments cannot be drawn.")
        values = self._named(parameters[1].ravel())
        truth = State(segment, parameters[0].ravel(), values | {"bias": np.degrees(values["bias"])})
        return _columns_of(Events.simulate(self, truth, SimulatedErrors(rng)).records)

    def log_likelihood(self, state: State) -> LogLikelihood:
        likelihood = _likelihood_of(self.records, state.segment.splines)
        value, pull_back = likelihood(state.coefficients, self.scatter_in(state).scales)
        by_surface, by_scales = pull_back(1.0)
        by = self._named(by_scales)
        return LogLikelihood(float(value), by_surface, by | {"bias": np.radians(by["bias"])})

    def linearise(self, state: State) -> Gaussian:
        """With the errors that all the records share integrated out."""
        design = state.segment.splines.at(self.records.xy_km)
        return second_order(self.scatter_in(state), design, self.kappa_name)

    def simulate(self, truth: State, errors: SimulatedErrors) -> "Events":
        records, fit, rng = self.records, self.scatter_in(truth), errors.rng
        z_km, slope = truth.at(records.xy_km)
        normal, off = normal_from_slope(slope), errors.outliers(len(records), fit.outlier_share)
        biased = np.array(scatter.turned(tuple(normal.T), records.own_bias(fit.bias_rad))).T
        variance = np.where(off, 1e9, 1 / (fit.kappa * records.area_km2))
        first = scatter.tilted(biased, correlated_tilt(records, variance, errors), rng)
        first *= np.where(first[:, 2:] < 0, -1, 1)
        along, up = fit.scales[9:].reshape(-1, 2)[records.segment].T
        second = slip_along(rng.vonmises(np.arctan2(up, along), ~off * np.hypot(along, up)), first)
        is_bare = np.all(records.planes[:, 0] == records.planes[:, 1], axis=1)[:, None]
        planes = np.stack([first, np.where(is_bare, first, second)], axis=1)
        # Errors of location are independent under every truth: correlated ones are the surface.
        gap_km = np.hypot(fit.scatter_km, records.z_sd_km)
        gap_km = gap_km * errors.uncorrelated().unit(slope, 1)[:, 0]
        density = records.outlier_log_density
        span_km = 10 * fit.scatter_km if density is None else np.exp(-density)
        gap_km = np.where(off, span_km * (rng.random(len(records)) - 0.5), gap_km)
        z_km = np.where(records.located, z_km - fit.lowered_km + gap_km / normal[:, 2], np.nan)
        planes *= records.oriented[:, None, None]
        return replace(self, records=replace(records, planes=planes, z_km=z_km))

    def explain(self, state: State, rng: np.random.Generator | None = None) -> Any:
        """The probability that each record broke either plane, or is off the fault."""
        import xarray as xr

        design = state.segment.splines.at(self.records.xy_km)
        probability = misfit_of(self.scatter_in(state), design).probability
        names = "p_plane1", "p_plane2", "p_outlier"
        return xr.Dataset({k: ("record", v) for k, v in zip(names, probability.T, strict=True)})


@lru_cache(maxsize=4)
def _likelihood_of(records: Mechanisms, splines: Splines) -> Any:
    from bayesfault._data.catalogue.event_likelihood import EventLikelihood  # it loads Numba

    return EventLikelihood(records, splines.at(records.xy_km))


def correlated_tilt(records: Mechanisms, variance: Array, errors: SimulatedErrors) -> Array:
    """(n, 3) turns of `variance` in rad², as alike between neighbours as their redundancy says."""
    length = np.sqrt(records.redundancy / (2 * np.pi)) * (records.redundancy > 1)
    spacings = records.xy_km / np.sqrt(records.layout.cell_area_km2)
    return errors.unit(spacings, 3, length) * np.sqrt(variance)[:, None]


def _columns_of(records: Mechanisms) -> Array:
    """(events, 7), or (events, candidates, 7)."""
    columns = np.column_stack([records.planes.reshape(-1, 6), np.nan_to_num(records.z_km)])
    return columns.reshape(-1, *[records.candidates] * (records.candidates > 1), 7)


def _pointwise(
    records: Mechanisms, splines: Splines, observed: Array, value: Array, *unknowns: Array
) -> tuple[Array, PullBack]:
    """`value` is `observed`, unless `pm.set_data` has changed it."""
    if not np.array_equal(value, observed):
        rows = value.reshape(-1, len(RECORD_COLUMNS))
        z_km = np.where(records.located, rows[:, 6], np.nan)
        records = replace(records, planes=rows[:, :6].reshape(-1, 2, 3), z_km=z_km)
    densities, pull_back = _likelihood_of(records, splines).pointwise(*unknowns)
    return densities, lambda by: [0 * value, *pull_back(by)]
