"""A reference plane and a grid for GNSS and InSAR, from the event's record or else a search."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import spsolve

from bayesfault._arrays import Array
from bayesfault._config.event import Event
from bayesfault._config.settings import Grid, OtherPlane, Reference, Settings
from bayesfault._data.collection import Datasets
from bayesfault._data.elevations import Elevations
from bayesfault._data.event_record import (
    CENTROID_ERROR_KM,
    EventRecord,
    frame_of,
    nodal_planes,
    size_km,
)
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import steepest_deg
from bayesfault._geometry.frame import Frame, plane_through
from bayesfault._geometry.joined import side_by_side
from bayesfault._geometry.segment import Segment
from bayesfault._inference.fit.rectangles import FAMILY_COSINE, Rectangle, RectangleSearch
from bayesfault._inference.fit.slip_checks import edges_reached, slip_share
from bayesfault._inference.fit.slip_recipe import SlipFit, SlipProblem, rough_fit
from bayesfault._jobs.progress import Progress
from bayesfault._model.slip.field import Slip, bend_priors, tilt_priors
from bayesfault._model.surface_prior import BentPlane
from bayesfault._setup.discretisation import SLIP_KNOT_CELLS, Plan, joined_plans
from bayesfault._setup.found_grid import FoundGrid, grid_of, is_open, weighed
from bayesfault._setup.reference import DECISIVE_EVIDENCE

_CELLS, _TRIAL_CELLS = 160, 100
#: A cell's length over its width: the displacement changes faster with depth than along strike.
_CELL_ASPECT = 1.3
#: The grid holds every cell with this share of the largest slip, and a margin in shares of that.
#: It is wider along strike, where a rupture tails off more slowly than with depth.
_SLIPPED, _MARGIN, _GROWTH = 0.12, np.array([0.3, 0.15]), 0.25
#: How far a grid that reaches the ground rises over it, in cells.
_OVERSHOOT_CELLS = 0.3
_MOST_GRIDS = 4


class Extent(NamedTuple):
    """What a segment's grid must cover."""

    frame: Frame
    bounds_km: Array  #: (2, 2) the lowest x and y, and the highest
    upper_km: Array  #: (n, 3) points on the upper part of the surface, in the axes of `frame`
    surface_km: Array | None = None  #: (n, 3) likewise, where it slipped


class Geodesy(NamedTuple):
    """What a grid is found from."""

    datasets: Sequence[Displacements]
    event: Event | None = None


def with_found_grid(
    settings: Settings, datasets: Sequence[Displacements], progress: Progress
) -> tuple[Settings, FoundGrid]:
    """Settings that state the plane and the grid, so that they repeat the run."""
    found = find_grid(Geodesy(datasets, settings.record), settings.reference, progress)
    reference = settings.reference.model_copy(update=asdict(found.frame))
    changes = {"reference": reference, "grid": found.grid, "other_plane": found.other_plane}
    return settings.model_copy(update=changes), found


def _first_extents(geodesy: Geodesy, asked: Reference) -> list[Extent]:
    """One for each plane that may have broken. That which `asked` picks comes first."""
    place = asked.model_dump(exclude={"guides"}, exclude_none=True)
    hint = None if asked.strike_deg is None else Frame(**place)
    if geodesy.event is None:
        search = RectangleSearch([data.before_any_fit() for data in geodesy.datasets])
        return [about(own) for own in search.families(hint)[:2]]
    extents = [_of_record(own) for own in nodal_planes(geodesy.event)]
    if hint is not None:
        extents.sort(key=lambda own: -abs(own.frame.axes[2] @ hint.axes[2]))
    return extents


def _of_record(event: Event) -> Extent:
    """A rupture somewhat larger than usual, wherever the centroid's error may have put it."""
    frame = frame_of(event)
    error_km = np.linalg.norm(frame.axes[:2] * np.repeat(CENTROID_ERROR_KM, [2, 1]), axis=1)
    half_km = np.hypot(0.8 * np.array(size_km(event)), error_km)
    return Extent(frame, np.array([-half_km, half_km]), np.zeros((1, 3)))


def find_grid(geodesy: Geodesy, asked: Reference, progress: Progress) -> FoundGrid:
    """`asked` is a hint: its angles pick the family of planes, and its point is one start."""
    progress("Finding the source", 0, None)
    datasets, is_hinted = geodesy.datasets, asked.strike_deg is not None
    planes = [fit_on(geodesy, [own], planar=True) for own in _first_extents(geodesy, asked)]
    if not is_hinted:
        planes.sort(key=lambda fit: -fit.log_evidence)
    frames = [around(own)[0].frame for own in planes]
    if abs(frames[0].axes[2] @ frames[-1].axes[2]) > FAMILY_COSINE:
        planes, frames = planes[:1], frames[:1]
    # Neither plane is the true fault, so each row adds chance to their difference.
    by_chance = np.sqrt(sum(len(data.observed) for data in datasets))
    evidence = [(own, plane.log_evidence) for own, plane in zip(frames, planes, strict=True)]
    tensor = tensors.from_coefficients(planes[0].potency.sum(axis=0))
    order, families = weighed(evidence, tensor, max(by_chance, DECISIVE_EVIDENCE), is_hinted)
    fit, (frame, grid) = _sized(geodesy, planes[order[0]], progress)
    note = (
        f"reference plane: strike {frame.strike_deg:g}°, dip {frame.dip_deg:g}°, through lon "
        f"{frame.lon:g}°, lat {frame.lat:g}°, depth {frame.depth_km:g} km (the mean plane of the "
        f"slip that fits best{', near the plane that you gave' * is_hinted})"
    )
    other = None
    if len(families) > 1 and is_open(probability := families[1]["probability"]):
        rival = _sized(geodesy, planes[order[1]], progress)[1]
        other = OtherPlane(
            probability=round(probability, 4),
            in_band=not is_hinted,
            reference=Reference(**asdict(rival.frame)),
            grid=rival.grid,
        )
    lean_deg = steepest_deg(fit.cells.slope, slip_share(fit))
    return FoundGrid(frame, grid, (), families, [note], lean_deg, other_plane=other)


def _sized(geodesy: Geodesy, fit: SlipFit, progress: Progress) -> tuple[SlipFit, Plan]:
    """A curved fit whose slip stays within its cells, and the plan that covers that slip."""
    for index in range(_MOST_GRIDS):
        progress("Sizing the grid", index, _MOST_GRIDS)
        fit = fit_on(geodesy, around(fit), warm=index > 0)
        if not edges_reached(fit, 0, slip_share(fit)).any():
            break
    return fit, plans_of(around(fit), geodesy.datasets)[0]


def plans_of(
    extents: Sequence[Extent], datasets: Sequence[Displacements], cells: int = _CELLS
) -> list[Plan]:
    """Each further segment adds half as many `cells`. A small segment gets smaller ones."""
    sides_km = np.array([np.sqrt(np.prod(np.ptp(own.bounds_km, axis=0))) for own in extents])
    counts = np.round(cells * (1 + len(extents)) / 2 * sides_km / sides_km.sum()).astype(int)
    return [
        Plan(own.frame, _grid(own, datasets, n))
        for own, n in zip(extents, counts.tolist(), strict=True)
    ]


def problem_on(segment: Segment, geodesy: Geodesy, planar: bool = False) -> SlipProblem:
    """With the default priors."""
    record = [] if geodesy.event is None else [EventRecord.on(geodesy.event, segment)]
    data, prior = Datasets([*geodesy.datasets, *record]), BentPlane(segment)
    priors = Slip().hyperpriors_for(data) | tilt_priors(segment) | bend_priors(segment)
    return SlipProblem(segment, data, prior, priors, planar)


def fit_on(
    geodesy: Geodesy,
    extents: Sequence[Extent],
    planar: bool = False,
    warm: bool = False,
    spare_segments: int = 0,
    fit: Callable[..., SlipFit] = rough_fit,
) -> SlipFit:
    """On coarse cells. With `warm`, it starts from the surfaces of the extents.

    It has as many cells as it would with `spare_segments` more.
    """
    cells = round(_TRIAL_CELLS * (1 + spare_segments / (1 + len(extents))))
    segment = joined_plans(plans_of(extents, geodesy.datasets, cells), SLIP_KNOT_CELLS)
    problem = problem_on(segment, geodesy, planar)
    if planar:
        return fit(problem)
    prior, start = problem.surface_prior, np.zeros(segment.splines.size)
    if warm:
        own = [each.surface_km for each in extents]
        points_km = side_by_side([np.zeros((0, 3)) if at is None else at for at in own])
        sd_km = np.full(len(points_km), segment.cells.spacing_km.min() / 10)
        term = Elevations(points_km, sd_km).term(segment.splines)
        start = spsolve(term.precision + prior.precision(prior.typical), term.information_vector)
    return fit(problem, start=start)


def about(rectangle: Rectangle) -> Extent:
    """Uniform slip is more compact than the real thing."""
    half_km = np.array([0.85 * rectangle.length_km, rectangle.width_km])
    half_km = np.maximum(half_km, half_km.max() / 5)
    return Extent(rectangle.frame, np.array([-half_km, half_km]), np.zeros((1, 3)))


def around(fit: SlipFit, grow: bool = True) -> list[Extent]:
    """What covers each segment's slip. With `grow`, there is more where that reached an edge."""
    return [extent_of(fit, index, True, grow) for index in range(len(fit.cells.each))]


def extent_of(fit: SlipFit, index: int, chosen: Array | bool, grow: bool = False) -> Extent:
    """About the mean plane of the slip in the `chosen` cells of one segment."""
    cells, share = fit.cells.each[index], slip_share(fit)[fit.cells.slices[index]] * chosen + 1e-12
    share /= share.max()
    weight = share * (cells.centre_km[:, 2] < Datasets(fit.datasets).ground_km(cells)) + 1e-12
    centre_km = np.average(cells.centre_km, axis=0, weights=weight)
    frame = plane_through(cells.frame, centre_km, weight @ cells.normal)
    local_km = np.column_stack([cells.xy_km, cells.z_km])[share > _SLIPPED]
    low, high = local_km[:, :2].min(axis=0), local_km[:, :2].max(axis=0)
    growth = grow * _GROWTH * edges_reached(fit, index, share)
    reach_km = (high - low + cells.spacing_km) * (_MARGIN + growth)
    # Each cell is pushed out to the margin in every direction, before the axes change.
    pushes = np.array([-1, 1])[:, None] * (reach_km + cells.spacing_km / 2)
    pushed_km = [local_km + np.append(own * push, 0) for push in pushes for own in np.eye(2)]
    points_km = frame.geographic_to_local(cells.frame.local_to_geographic(np.array(pushed_km)))
    bounds_km = np.array([own(points_km[..., :2], axis=(0, 1)) for own in (np.min, np.max)])
    on_surface_km = frame.geographic_to_local(cells.frame.local_to_geographic(local_km))
    upper = on_surface_km[:, 1] > on_surface_km[:, 1].max() - 1.5 * cells.spacing_km[1]
    return Extent(frame, bounds_km, on_surface_km[upper], on_surface_km)


def _grid(extent: Extent, datasets: Sequence[Displacements], count: int) -> Grid:
    """About `count` cells, and none in the air."""
    frame, bounds_km, upper_km, _ = extent
    in_map_km = frame.local_to_map(upper_km)
    ground_km = np.max([data.earth.ground_km(frame, in_map_km) for data in datasets], axis=0)
    at_ground_km = np.max(
        upper_km[:, 1] + (ground_km - in_map_km[:, 2]) / max(frame.axes[1, 2], 1e-3)
    )
    low, high = bounds_km.copy()
    # A gap of a fifth of the width is closed, so that the data decide whether slip got there.
    breaks_ground = at_ground_km < high[1] + (high[1] - low[1]) / 5
    if breaks_ground:
        high[1] = max(at_ground_km, low[1] + (high[1] - low[1]) / 10)
    sides_km = high - low
    rows = max(round(np.sqrt(count * _CELL_ASPECT * sides_km[1] / sides_km[0])), 4)
    shape = np.array([max(count // rows, 4), rows])
    return grid_of(low, sides_km / (shape - [0, _OVERSHOOT_CELLS * breaks_ground]), shape)
