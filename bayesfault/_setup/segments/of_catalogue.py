"""Segments from sheets of hypocentres. Each half of the events is predicted from the other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import exprel

from bayesfault._arrays import Array
from bayesfault._data.catalogue.selection import centred_frame
from bayesfault._data.catalogue.shared_events import Cloud
from bayesfault._geometry.cells import steepest_deg
from bayesfault._geometry.frame import Frame, plane_axes, plane_through
from bayesfault._geometry.layout import principal_axes
from bayesfault._inference.fit.membership_fit import CloudFit, fit_cloud
from bayesfault._setup.catalogue_setup import ResolvedCatalogue
from bayesfault._setup.discretisation import SLIP_KNOT_CELLS, Plan, joined_plans
from bayesfault._setup.found_grid import grid_of
from bayesfault._setup.segments.meetings import Footprint, are_one_sheet
from bayesfault._setup.segments.search import Searcher, Trial, in_blocks, in_words, is_real

#: Densities are smoothed over the distance that holds this many of one half's events. A layer that
#: is thicker than that, such as the brittle crust, then gains nothing as a fault.
_NEIGHBOURS = 20
#: A sheet that is proposed is at most this share of that distance thick.
_THIN = 1 / 4
#: In each half. More would slow the search, and find only segments under `_LEAST_SHARE`.
_MOST_EVENTS = 3000
_CELLS, _FEWEST_EVENTS, _LEAST_SHARE = 120, 8, 0.01
_SEEDS, _GROWING_STEPS, _PROPOSALS = 60, 15, 3
#: The margin of a grid over its side, as a segment is proposed and after each refit.
_GROWTH = (0.5, 0.3, 0.2, 0.02)
#: Groups of events are searched apart if this many smoothing lengths lie between them.
_GAP = 5.0
#: The lattice's axes, along which no common fault lies.
_OBLIQUE = plane_axes(23.0, 52.0)


def _shuffled(count: int) -> Array:
    return np.random.default_rng(0).permutation(count)[: 2 * _MOST_EVENTS]


def _reach_km(position_km: Array) -> tuple[Array, Array]:
    """As many events as one half has, and the distance from each that holds `_NEIGHBOURS`."""
    half_km = np.unique(position_km[_shuffled(len(position_km))[::2]], axis=0)
    return half_km, KDTree(half_km).query(half_km, [min(_NEIGHBOURS + 1, len(half_km))])[0][:, 0]


def _groups_of(cloud: Cloud) -> list[Cloud]:
    """Dense parts with wide gaps between them. Each sparse event goes with the nearest."""
    half_km, reach_km = _reach_km(cloud.position_km)
    dense_km = half_km[reach_km < 2 * cloud.smoothing_km]
    tree = KDTree(dense_km)
    label = connected_components(tree.sparse_distance_matrix(tree, _GAP * cloud.smoothing_km))[1]
    is_large = np.bincount(label)[label] >= 2 * _NEIGHBOURS
    if len(np.unique(label[is_large])) < 2:
        return [cloud]
    label = label[is_large][KDTree(dense_km[is_large]).query(cloud.position_km)[1]]
    groups = (cloud.take(label == number) for number in np.unique(label))
    return [
        replace(own, smoothing_km=float(np.median(_reach_km(own.position_km)[1]))) for own in groups
    ]


def _halves(cloud: Cloud) -> list[Cloud]:
    """The black and the white cubes of a lattice, so that a cluster cannot predict itself."""
    order = _shuffled(len(cloud))
    cubes = np.floor(cloud.position_km[order] @ _OBLIQUE.T / cloud.smoothing_km)
    is_black = cubes.sum(axis=1) % 2 == 0
    if min(is_black.sum(), (~is_black).sum()) < len(order) / 4:  # too few cubes to share out
        is_black = np.arange(len(order)) % 2 == 0
    return [cloud.take(order[own]) for own in (is_black, ~is_black)]


def cloud_of(records: ResolvedCatalogue) -> Cloud:
    catalogue, frame = records.catalogue, centred_frame(records.catalogue)
    position_km, level = frame.geographic_to_map(catalogue.position), records.in_frame(frame)
    sd_km = np.full(position_km.shape, records.settings.location_sd_km)
    if catalogue.position_sd_km is not None:
        sd_km = np.where(catalogue.position_sd_km > 0, catalogue.position_sd_km, sd_km)
    smoothing_km = float(np.median(_reach_km(position_km)[1]))
    bias_sd_rad = level.bias_sd_rad * bool(level.oriented.any())
    mechanisms, redundancy = (level.planes, level.weight, bias_sd_rad), records.settings.redundancy
    shared = level.offset_sd_km, bool(level.slip_directions)
    return Cloud(frame, position_km, sd_km, *mechanisms, smoothing_km, redundancy, *shared)


class CatalogueSearcher(Searcher):
    most_segments = 12

    def __init__(self, cloud: Cloud, plane: Frame) -> None:
        self.cloud, self.halves, self.plane = cloud, _halves(cloud), plane

    def groups(self) -> list[Searcher]:
        if len(groups := _groups_of(self.cloud)) == 1:
            return [self]
        flattest = [principal_axes(own.position_km)[1][0] for own in groups]
        return [
            CatalogueSearcher(own, plane_through(own.frame, own.position_km.mean(axis=0), normal))
            for own, normal in zip(groups, flattest, strict=True)
        ]

    def beats_no_fault(self, best: Trial) -> bool:
        pairs = zip(self.halves, self.halves[::-1], strict=True)
        scores = [seen.density.log_at(unseen.position_km) for seen, unseen in pairs]
        is_thin = best.fit.fit.scatter_km < self.cloud.smoothing_km / 3
        return is_thin and is_real(best.scores - self._in_blocks(scores))

    def footprints(self, best: Trial) -> list[Footprint]:
        cloud, found, each = self.halves[0], best.fit, []
        rows = cloud.frames_of(found.whole), found.whole.splines.slices, found.membership.T
        for segment, frame, own, membership in zip(found.whole.each, *rows, strict=True):
            members = membership >= min(0.5, membership.max())
            xy_km = frame.map_to_local(cloud.position_km[members])[:, :2]
            design, coefficients = segment.splines.at(xy_km), found.fit.coefficients[own]
            points_km = frame.local_to_map(np.c_[xy_km, design.elevation(coefficients)])
            normal, cell_km = (
                design.normal(coefficients) @ frame.axes,
                float(segment.cells.spacing_km.max()),
            )
            each.append(Footprint(cloud.frame, points_km, normal, cell_km, cell_km))
        return each

    def _in_blocks(self, scores: Sequence[Array]) -> Array:
        """From those of the second half's events, and then the first's."""
        points_km = np.concatenate([own.position_km for own in self.halves[::-1]])
        return in_blocks(points_km, self.cloud.smoothing_km / 2, np.concatenate(scores))

    def _plan(self, members: Array, normal: Array, growth: float) -> Plan:
        """A plane and a grid that hold these events of the first half, and room to grow."""
        cloud = self.halves[0]
        points_km = cloud.position_km[members]
        frame = plane_through(cloud.frame, points_km.mean(axis=0), normal)
        xy_km = frame.geographic_to_local(cloud.frame.map_to_geographic(points_km))[:, :2]
        low, high = np.quantile(xy_km, [0.005, 0.995], axis=0)
        margin_km = growth * (high - low) + cloud.smoothing_km / 4
        sides_km = high - low + 2 * margin_km
        shape = np.maximum(np.round(sides_km * np.sqrt(_CELLS / np.prod(sides_km))), 4)
        return Plan(frame, grid_of(low - margin_km, sides_km / shape, shape))

    def _reframed(self, found: CloudFit, growth: float) -> list[Plan | None]:
        """None for a segment that is left with too few events."""
        cloud, plans = self.halves[0], list[Plan | None]()
        rows = cloud.frames_of(found.whole), found.whole.splines.slices, found.membership.T
        for segment, frame, own, membership in zip(found.whole.each, *rows, strict=True):
            if (members := membership > 0.5).sum() < max(_FEWEST_EVENTS, _LEAST_SHARE * len(cloud)):
                plans.append(None)
                continue
            design = segment.splines.at(frame.map_to_local(cloud.position_km[members])[:, :2])
            normal = design.normal(found.fit.coefficients[own]).mean(axis=0) @ frame.axes
            plans.append(self._plan(members, normal, growth))
        return plans

    def _whole_cloud(self, normal: Array) -> list[Plan]:
        return [self._plan(np.ones(len(self.halves[0]), bool), normal, _GROWTH[-1])]

    def steepest_deg(self) -> float:
        """Of the best sheet through all the events; zero if they are too few to split."""
        if len(self.halves[1]) < _NEIGHBOURS + 2 * _FEWEST_EVENTS:
            return 0.0
        normals = self.plane.axes[2], *principal_axes(self.halves[0].position_km)[1][:2]
        fits = (self._fit(0, self._whole_cloud(normal), 2) for normal in normals)
        found = max(fits, key=lambda own: own.log_density(self.halves[1]).sum())
        design = found.whole.splines.at(found.fit.mechanisms.xy_km)
        return steepest_deg(design.slope(found.fit.coefficients), found.membership[:, 0])

    def first(self) -> Trial:
        """The plane that fits the whole cloud, unless a thin sheet in a part of it does better."""
        cloud, plans = self.halves[0], self._whole_cloud(self.plane.axes[2])
        whole, background = self._scored(plans), cloud.density.log_at(cloud.position_km)
        thin = self._discs(whole.fit, background, cloud.smoothing_km * _THIN, np.ones(len(cloud)))
        trials = [self.tried(([], start)) for start in (plans, *([own] for own in thin))]
        return max([whole, *filter(None, trials)], key=lambda own: own.scores.sum())

    def tried(self, start: tuple[Sequence[Plan], Sequence[Plan]]) -> Trial | None:
        """The first plans stay as they are, and the second follow their events.

        An older segment goes if the newest takes its events, and joins it if they are one sheet.
        """
        staying, moving = start
        for growth in _GROWTH[1:] if moving else ():
            plans = self._reframed(self._fit(0, [*staying, *moving], 2), growth)
            if plans[-1] is None:
                return None
            moving = list(filter(None, plans[len(staying) :]))
            staying = [own for own, left in zip(staying, plans, strict=False) if left]
        trial = self._scored([*staying, *moving])
        *older, newest = self.footprints(trial)
        for index, own in enumerate(older if moving else ()):
            if are_one_sheet(own, newest, trial.fit.fit.scatter_km / 2):
                members = trial.fit.membership[:, [index, -1]].sum(axis=1) > 0.5
                both = self._plan(members, own.normal.mean(axis=0), _GROWTH[1])
                return self.tried(([*trial.plans[:index], *trial.plans[index + 1 : -1]], [both]))
        return trial

    def removals(self, best: Trial) -> dict[str, tuple[Sequence[Plan], Sequence[Plan]]]:
        return {
            f"without the sheet {in_words(own.frame)}": (
                [o for o in best.plans if o is not own],
                [],
            )
            for own in best.plans[:-1]
        }

    def _fit(self, half: int, plans: Sequence[Plan], rounds: int) -> CloudFit:
        return fit_cloud(self.halves[half], joined_plans(plans, SLIP_KNOT_CELLS), rounds)

    def _scored(self, plans: Sequence[Plan]) -> Trial:
        fits, unseen = [self._fit(half, plans, 4) for half in (0, 1)], self.halves[::-1]
        scores = [own.log_density(cloud) for own, cloud in zip(fits, unseen, strict=True)]
        return Trial(plans, self._in_blocks(scores), fits[0])

    def proposals(self, best: Trial) -> dict[str, tuple[Sequence[Plan], Sequence[Plan]]]:
        """Moving the others may gain more, but it blurs what the new one gains."""
        found = best.fit
        before, chance = found.log_density(self.halves[0]), 1.2 - found.membership.sum(axis=1)
        scatter_km = min(found.fit.scatter_km, self.halves[0].smoothing_km * _THIN)
        discs = self._discs(found, before, scatter_km, chance)
        named = {f"a sheet of events {in_words(own.frame)}": own for own in discs}
        beside = {name: (best.plans, [own]) for name, own in named.items()}
        return beside | {
            f"{name}, with the others moved": ([], [*best.plans, own])
            for name, own in list(named.items())[:1]
        }

    def _discs(
        self, found: CloudFit, before: Array, scatter_km: float, chance: Array
    ) -> list[Plan]:
        """The best few that differ, of many that are grown from events drawn with this chance."""
        cloud, rng = self.halves[0], np.random.default_rng(0)
        seeds = cloud.position_km[rng.choice(len(cloud), _SEEDS, p=chance / chance.sum())]
        counts = np.geomspace(_FEWEST_EVENTS, max(len(cloud) / 16, _FEWEST_EVENTS), _SEEDS)
        tree, counts = KDTree(cloud.position_km), counts.astype(int).clip(max=len(cloud))
        starts = (tree.query(seed, count)[1] for seed, count in zip(seeds, counts, strict=True))
        discs = [_disc(found, before, scatter_km, own) for own in starts]
        taken: list[Array] = []
        plans = []
        for _, members, normal in sorted(discs, key=lambda disc: -disc[0]):
            is_new = all(np.sum(members & own) < np.sum(members | own) / 3 for own in taken)
            if is_new and members.sum() >= _FEWEST_EVENTS and len(taken) < _PROPOSALS:
                taken.append(members)
                plans.append(self._plan(members, normal, _GROWTH[0]))
        return plans


def _disc(
    found: CloudFit, before: Array, scatter_km: float, start: Array
) -> tuple[float, Array, Array]:
    """The gain, the members and the normal of one flat normal cloud, added to a density that stays.

    It is no narrower than the densities are smoothed, so that a tight cluster earns nothing.
    """
    cloud, fit = found.events.cloud, found.fit
    points_km, membership = cloud.position_km, np.bincount(start, minlength=len(cloud)) * 1.0
    concentration = fit.kappa * fit.mechanisms.area_km2[:: fit.mechanisms.candidates]
    for _ in range(_GROWING_STEPS):
        weight = membership + 1e-12
        offset_km = points_km - np.average(points_km, axis=0, weights=weight)
        variance, axes = np.linalg.eigh(offset_km.T * weight @ offset_km / weight.sum())
        thickness = np.clip(variance[0], scatter_km**2 / 4, scatter_km**2)
        variance = np.append(thickness, variance[1:] + cloud.smoothing_km**2 / 2)
        variance = variance + cloud.position_sd_km**2 @ axes**2
        own = -np.sum((offset_km @ axes) ** 2 / variance + np.log(2 * np.pi * variance), axis=1) / 2
        facing = concentration * (np.abs(cloud.planes @ axes[:, 0]).T - 1) - np.log(
            exprel(-concentration)
        )
        share = weight.sum() / (len(cloud) + 1)
        own += np.logaddexp(*facing) + np.log(share / 2)
        after = np.logaddexp(own, before + np.log1p(-share))
        membership = np.exp(own - after)
    return float(np.sum(after - before)), membership > 0.3, axes[:, 0]
