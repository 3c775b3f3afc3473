"""Segments from GNSS and InSAR. Each point is predicted from all the others."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

from bayesfault._arrays import Array
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.geodetic.earth import centred_on, map_points_km
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import Frame, plane_through
from bayesfault._inference.fit.slip_checks import second_faults, slip_share
from bayesfault._inference.fit.slip_recipe import SlipFit, fit_slip
from bayesfault._setup import geodetic_grid as grids
from bayesfault._setup.discretisation import SLIP_KNOT_CELLS, Plan, joined_plans
from bayesfault._setup.geodetic_grid import Extent
from bayesfault._setup.segments.meetings import Footprint, are_one_sheet
from bayesfault._setup.segments.search import Searcher, Trial, in_blocks, in_words

#: The side of a block, over the radius of the signal.
_BLOCK = 0.3
#: Of Student's t. Under a normal law, a few points on the wrong side of a trace would decide.
_FREEDOM = 4
#: A segment with less of the potency than this is within the model's error.
_LEAST_SHARE = 0.01
#: A segment ends where it has this share of its largest slip.
_SLIPPED = 0.25
#: How closely one surface must follow two segments, for them to be only a bend.
_SAME_SHEET_CELLS = 0.06
#: Each part of a segment that is split holds at least this share of its slip.
_LEAST_PART = 0.2


class _Start(NamedTuple):
    extents: Sequence[Extent]
    #: whether it gets the cells of one segment more than it has
    is_control: bool = False


class GeodeticSearcher(Searcher):
    most_segments = 4

    def __init__(
        self, datasets: Sequence[Displacements], single: Plan, strands: dict[str, Plan]
    ) -> None:
        self.datasets, self.single, self.strands = datasets, single, strands
        # Without the event, whose record says more of one sheet than it can of several.
        self.geodesy = grids.Geodesy(datasets)

    def first(self) -> Trial:
        fit = grids.fit_on(self.geodesy, [_extent(self.single)], fit=fit_slip)
        return Trial([self.single], self._scores(fit), fit)

    def controls(self, best: Trial) -> dict[str, _Start]:
        """A further segment brings more cells and two more fits, and must not get their credit."""
        return {"the same, fitted again on more cells": _Start(grids.around(best.fit), True)}

    def proposals(self, best: Trial) -> dict[str, _Start]:
        fit, proposals = best.fit, {}
        extents = grids.around(fit, grow=False)
        # The main fault mimics a conjugate one, which then leaves residuals of either plane.
        found = second_faults(fit)
        for own in (*found[:2], *(replace(own, frame=own.other_plane) for own in found[:1])):
            proposals[f"the residuals {in_words(own.frame)}"] = [*extents, grids.about(own)]
        largest = int(np.argmax(_potencies(fit)))
        others = extents[:largest] + extents[largest + 1 :]
        proposals["the main segment, split where it bends most"] = [*others, *_split(fit, largest)]
        if len(extents) == 1:
            proposals["the other nodal plane of the peak of slip"] = [*extents, _conjugate(fit)]
        for name, plan in self.strands.items():
            if not any(_is_on(plan.frame, own) for own in extents):
                proposals[f"the strand {name}"] = [*extents, _extent(plan)]
                break
        return {name: _Start(own) for name, own in proposals.items()}

    def tried(self, start: _Start) -> Trial | None:
        extents = start.extents
        if start.is_control:
            return self._refitted(extents, spare_segments=1)
        # A segment that is new starts beside the others' surfaces. The parts of a split start flat.
        for _ in range(2 * (extents[-1].surface_km is not None)):
            fit = grids.fit_on(self.geodesy, extents, planar=True)
            extents = [own._replace(surface_km=None) for own in grids.around(fit)]
        trial = self._refitted(extents)
        return trial and replace(trial, flaw=self._flaw(trial))

    def _flaw(self, trial: Trial) -> str:
        pairs = combinations(self.footprints(trial), 2)
        is_bend = any(are_one_sheet(*own, _SAME_SHEET_CELLS * own[0].cell_km) for own in pairs)
        return "one sheet holds two of them" * is_bend

    def _refitted(self, start: Sequence[Extent], spare_segments: int = 0) -> Trial | None:
        """The better of two fits, each on grids about the last one's slip and from its surfaces."""
        trials = []
        for _ in range(2):
            fit = grids.fit_on(self.geodesy, start, False, True, spare_segments, fit_slip)
            if min(_potencies(fit)) < _LEAST_SHARE:
                return None
            start = grids.around(fit)
            trials.append(Trial(grids.plans_of(start, self.datasets), self._scores(fit), fit))
        return max(trials, key=lambda own: own.scores.sum())

    def footprints(self, best: Trial) -> list[Footprint]:
        cells, share, found = best.fit.cells, slip_share(best.fit), []
        for own, rows in zip(cells.each, cells.slices, strict=True):
            slipped = share[rows] > _SLIPPED * share[rows].max()
            surface = own.centre_km[slipped], own.normal[slipped]
            cell_km = float(own.spacing_km.max())
            # Slip tapers off toward a junction.
            found.append(Footprint(cells.frame, *surface, cell_km, reach_km=2.5 * cell_km))
        return found

    def _scores(self, fit: SlipFit) -> Array:
        """With slip and surface both found without the point, to second order."""
        root, scores, places = fit.surface.conditional_root(), [], []
        frame = centred_on(self.datasets[0].lon, self.datasets[0].lat)
        for index, data in enumerate(fit.datasets):
            assert isinstance(data, Displacements)
            [missed], [variance] = fit.marginal.left_out(index, [fit.state], root)
            scores.append(stats.t.logpdf(missed, _FREEDOM, scale=np.sqrt(variance)))
            places.append(map_points_km(data.lon, data.lat, frame))
        radius_km = float(np.median([data.errors.signal_radius_km for data in self.datasets]))
        return in_blocks(np.concatenate(places), _BLOCK * radius_km, np.concatenate(scores))


def _extent(plan: Plan) -> Extent:
    return Extent(plan.frame, joined_plans([plan], SLIP_KNOT_CELLS).bounds_km, np.zeros((1, 3)))


def _potencies(fit: SlipFit) -> Array:
    """(segments,) each one's share of what lies under the ground."""
    area_km2 = fit.cells.area_km2 * (slip_share(fit) > 0)
    sizes = [np.linalg.norm(area_km2[own] @ fit.potency[own]) for own in fit.cells.slices]
    return np.array(sizes) / np.sum(sizes)


def _is_on(strand: Frame, extent: Extent) -> bool:
    """Whether a segment already runs along the strand, and through its middle."""
    point_km = extent.frame.geographic_to_local(np.array([strand.lon, strand.lat, 0.0]))
    (low, _), (high, _) = extent.bounds_km
    parallel = abs(strand.axes[0] @ extent.frame.axes[0]) > np.cos(np.radians(20))
    return bool(parallel and low < point_km[0] < high and abs(point_km[2]) < (high - low) / 20)


def _conjugate(fit: SlipFit) -> Extent:
    """A fault across the main one has the same tensor, so it can pass for a peak of slip."""
    cells, peak = fit.cells, np.argmax(slip_share(fit))
    slip = tensors.from_coefficients(fit.potency[peak]) @ cells.normal[peak]
    frame = plane_through(cells.frame, cells.centre_km[peak], slip / np.linalg.norm(slip))
    half_km = np.ptp(cells.xy_km, axis=0) / [4, 2]
    return Extent(frame, np.array([-half_km, half_km]), np.zeros((1, 3)))


def _split(fit: SlipFit, index: int) -> list[Extent]:
    """Two parts, cut where two planes follow the surface best."""
    cells, rows = fit.cells.each[index], fit.cells.slices[index]
    slip_m, x_km = np.linalg.norm(fit.potency[rows], axis=1), cells.xy_km[:, 0]
    design = np.column_stack([np.ones(len(cells)), cells.xy_km]) * np.sqrt(slip_m)[:, None]

    def misfit(cut_km: float) -> float:
        before = (x_km < cut_km)[:, None]
        if not _LEAST_PART < np.average(before[:, 0], weights=slip_m) < 1 - _LEAST_PART:
            return np.inf
        both, z_km = np.hstack([design * before, design * ~before]), np.sqrt(slip_m) * cells.z_km
        return float(np.linalg.norm(both @ np.linalg.lstsq(both, z_km)[0] - z_km))

    before = x_km < min(cells.x_km[1:], key=misfit)
    return [grids.extent_of(fit, index, own) for own in (before, ~before)]
