"""Warnings for a geodetic result that a seismologist would not believe."""

import numpy as np
from scipy.spatial.distance import cdist

from bayesfault._arrays import Array
from bayesfault._data.collection import Datasets
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.geodetic.earth import map_points_km
from bayesfault._data.geodetic.gnss import Gnss
from bayesfault._data.moment import buried_share, moment_per_slip
from bayesfault._geometry.cells import grid_points
from bayesfault._geometry.frame import strike_and_dip
from bayesfault._geometry.rupture_size import stress_drop_mpa
from bayesfault._geometry.tensors import moment_magnitude
from bayesfault._inference.fit.rectangles import Rectangle, RectangleSearch
from bayesfault._inference.fit.slip_recipe import SlipFit
from bayesfault._model.slip.row_noise import factors_name
from bayesfault._model.slip.rupture import SLIP_PER_KM

#: An edge with this share of the largest slip cuts the rupture short.
_AT_EDGE = 0.3
#: Nearly all earthquakes lie between these, in MPa.
_STRESS_DROPS = (0.1, 50.0)
#: The largest slip over the mean that is usual for its area; about 3 in published models.
_MOST_PEAK = 20.0
_DEEPEST_KM, _FLATTEST_DEG = 70.0, 4.0
#: A data set is far if its nearest point lies this many √area from the slip.
_FAR = 3.0
_LEAST_EXPLAINED = 0.5
#: A station is distrusted if its errors are this many times those of the others.
_DISTRUSTED = 3.0
#: A second fault must lower χ² of the residuals by this much, and have this share of the potency.
#: The best of all rectangles lowers it by about 40 where there is only noise.
_SECOND_CHI_SQUARE, _SECOND_POTENCY = 100.0, 0.01
#: Second faults are sought from a square of this many starts a side, two ruptures across.
_STARTS_ACROSS = 21


def slip_share(fit: SlipFit) -> Array:
    """(cells,) of the largest slip; zero in the air."""
    buried = buried_share(Datasets(fit.datasets), fit.cells) > 0.2
    slip_m = np.linalg.norm(fit.potency, axis=1) * buried
    return slip_m / (slip_m.max() + 1e-300)


def edges_reached(fit: SlipFit, index: int, share: Array) -> Array:
    """(2, 2) whether `share` (its cells,) reaches a segment's lowest and highest x and y.

    The ground is no edge.
    """
    cells, data = fit.cells.each[index], Datasets(fit.datasets)
    share = share.reshape(cells.shape)
    # A gap of under half a cell cannot be told from none.
    cover_km = data.ground_km(cells) - cells.centre_km[:, 2] - np.abs(cells.edges_km[:, 1, 2])
    top = (share * (cover_km > 0).reshape(cells.shape))[:, -1]
    edges = [[share[0], share[:, 0]], [share[-1], top]]
    return np.array([[edge.max() > _AT_EDGE for edge in side] for side in edges])


def residuals_of(fit: SlipFit) -> list[Array]:
    """In m, of each set of GNSS or InSAR."""
    static = (data for data in fit.datasets if isinstance(data, Displacements))
    return [data.observed - data.signal(fit.apparent_cells, fit.potency) for data in static]


def second_faults(fit: SlipFit) -> list[Rectangle]:
    """Those that fit the residuals near the rupture, best first. Far ones only fit the atmosphere.

    The errors are the usual ones, since those that the fit learned would hide what it missed.
    """
    static = [data for data in fit.datasets if isinstance(data, Displacements)]
    usual = [data.with_errors({}) for data in static]
    cells = fit.cells
    slipped_km = cells.centre_km[slip_share(fit) > _AT_EDGE]
    reach_km = np.linalg.norm(np.ptp(slipped_km, axis=0)) + cells.each[0].spacing_km.max()
    line_km = reach_km * np.linspace(-1, 1, _STARTS_ACROSS)
    starts_km = grid_points(line_km, line_km) + slipped_km[:, :2].mean(axis=0)
    starts_km = starts_km[cdist(starts_km, slipped_km[:, :2]).min(axis=1) < reach_km / 2]
    starts = cells.frame.map_to_geographic(np.c_[starts_km, np.zeros(len(starts_km))])[:, :2]
    found = RectangleSearch(usual, residuals_of(fit), starts).families()
    centres = [[own.frame.lon, own.frame.lat, own.frame.depth_km] for own in found]
    gaps_km = cdist(cells.frame.geographic_to_map(np.array(centres)), slipped_km).min(axis=1)
    return [own for own, gap_km in zip(found, gaps_km, strict=True) if gap_km < reach_km / 2]


def doubts_about_slip(fit: SlipFit) -> list[str]:
    static = [data for data in fit.datasets if isinstance(data, Displacements)]
    if not static:
        return []
    cells, share = fit.cells, slip_share(fit)
    slip_m = np.linalg.norm(fit.potency, axis=1)
    potency = slip_m * cells.area_km2 * buried_share(Datasets(static), cells)
    side_km = float(potency.sum() / np.sqrt(potency @ slip_m + 1e-300))  # √area
    moment = float(slip_m @ moment_per_slip(Datasets(fit.datasets), cells))
    warnings = _of_size(moment, side_km, float(slip_m[share > 0].max(initial=0)))
    names = np.array([["first end", "bottom"], ["last end", "top"]])
    for index, (segment, rows) in enumerate(zip(fit.segment.each, cells.slices, strict=True)):
        if len(reached := names[edges_reached(fit, index, share[rows])]):
            warnings.append(
                f"Slip reaches the edge of {segment.name or 'the grid'}, at its "
                f"{' and '.join(reached)}. If the rupture went further, the shape near there is "
                f"wrong; widen {'its grid' if segment.name else '[grid]'} in model.toml."
            )
    deep = potency[cells.centre_km[:, 2] < -_DEEPEST_KM].sum() / (potency.sum() + 1e-300)
    if deep > 0.15:
        warnings.append(
            f"{deep:.0%} of the slip lies deeper than {_DEEPEST_KM:g} km, far below the crust. "
            "Unless this was a deep earthquake, that slip is fitting an error of long wavelength."
        )
    main = max(cells.slices, key=lambda rows: potency[rows].sum())
    if (dip_deg := strike_and_dip(potency[main] @ cells.normal[main])[1]) < _FLATTEST_DEG:
        warnings.append(
            f"The slip dips only {dip_deg:.0f}° on average, which hardly any fault does. Where no "
            "data lie over a fault its dip is not resolved; add aftershocks, pins or layers."
        )
    for data in static:
        predicted = data.signal(fit.apparent_cells, fit.potency)
        ground_km = map_points_km(data.lon, data.lat, cells.frame)
        gaps_km = ground_km[:, None] - cells.centre_km[share >= share.max() / 5, :2]
        nearest_km = np.linalg.norm(gaps_km, axis=2).min()
        warnings += _of_data(data, predicted, _is_trusted(fit, data), nearest_km, side_km)
        if isinstance(data, Gnss) and len(wild := np.unique(data.station[~_is_trusted(fit, data)])):
            warnings.append(
                f"{data.name}: the other data contradict {', '.join(wild)}, so the fit gives "
                f"{'them' if len(wild) > 1 else 'it'} little weight. Check the offsets."
            )
    return warnings + _of_second_fault(static, fit, float(potency.sum()))


def _is_trusted(fit: SlipFit, data: Displacements) -> Array:
    """(rows,) false at the stations that the other data contradict."""
    if data.errors.station is None:
        return np.ones(len(data.observed), bool)
    return fit.state.values[factors_name(data.name)][data.errors.station] < _DISTRUSTED**2


def _of_size(moment: float, side_km: float, peak_m: float) -> list[str]:
    stress_mpa = stress_drop_mpa(moment, side_km)
    usual = _STRESS_DROPS[0] < stress_mpa < _STRESS_DROPS[1]
    if usual and peak_m < _MOST_PEAK * SLIP_PER_KM * side_km:
        return []
    return [
        f"Slip of up to {peak_m:.3g} m over {side_km**2:.3g} km², a stress drop of "
        f"{stress_mpa:.2g} MPa, is out of range for Mw {moment_magnitude(moment + 1):.1f}. Check "
        "the units of the data, and that they hold one earthquake."
    ]


def _of_data(
    data: Displacements, predicted: Array, trusted: Array, nearest_km: float, side_km: float
) -> list[str]:
    if nearest_km > _FAR * side_km:
        return [
            f"The nearest point of {data.name} is {nearest_km:,.0f} km from a rupture that is "
            f"{side_km:.2g} km across, too far to show its shape. Check its lon and lat."
        ]
    observed, predicted = (own - data.fitted_nuisance(own) for own in (data.observed, predicted))
    if trusted.mean() > 0.5:  # a few wild stations have a warning of their own
        observed, predicted = observed[trusted], predicted[trusted]
    explained = 1 - np.sum((observed - predicted) ** 2) / (observed @ observed + 1e-300)
    if explained < _LEAST_EXPLAINED:
        return [
            f"The fit explains only {max(explained, 0):.0%} of {data.name}, and takes the rest for "
            "noise. Check its units, signs, dates and any unwrapping; or try --segments auto."
        ]
    return []


def _of_second_fault(static: list[Displacements], fit: SlipFit, potency: float) -> list[str]:
    search = RectangleSearch([data.before_any_fit() for data in static], residuals_of(fit))
    # A level rectangle moves only the ground above it, so it fits any patch of residuals.
    faults = (own for own in search.families() if own.frame.dip_deg >= _FLATTEST_DEG)
    if (best := next(faults, None)) is None:
        return []
    share = best.slip_m * best.length_km * best.width_km / (potency + 1e-300)
    gain = search.observed @ search.observed - best.misfit
    gain /= max(best.misfit / len(search.observed), 1)  # where the noise is larger than assumed
    if gain < _SECOND_CHI_SQUARE or share < _SECOND_POTENCY or best.frame.depth_km > _DEEPEST_KM:
        return []
    plane, nth = best.frame, "second" if len(fit.cells.each) == 1 else "further"
    return [
        f"The residuals show a {nth} fault near lon {plane.lon:.2f}°, lat {plane.lat:.2f}°, of "
        f"strike about {plane.strike_deg:.0f}° and dip {plane.dip_deg:.0f}°, with {share:.0%} of "
        "the potency. Distrust the shape near there, and try --segments auto."
    ]
