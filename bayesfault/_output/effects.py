"""Displacement and Coulomb stress change at the user's own points, with their intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayesfault._arrays import Array, spread_rows
from bayesfault._errors import InputError
from bayesfault._geometry.frame import plane_axes
from bayesfault._output import quantities
from bayesfault._output.elastic_field import ApparentSource, Rupture, best_plane
from bayesfault._output.export.member import Member
from bayesfault._output.export.options import Options
from bayesfault._output.export.slip import Slip, slip_of
from bayesfault._output.other_plane import other_plane_of
from bayesfault._output.own_earth import StoredEarth
from bayesfault._output.results import Results
from bayesfault._readers.checks import DEEPEST_KM, RecordChecks
from bayesfault._readers.table import PLANE, Table

Receiver = tuple[float, float, float]
_POINTS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class Effects:
    columns: dict[str, Array]  #: to add to the points
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Sites:
    """Vectors are in true east, north and up at each point."""

    place: Array  #: (n, 3) lon, lat, depth_km
    #: (n, 2, 3) the receiver's normal n, and its direction of slip plus friction times n
    receiver: Array | None
    height_km: Array  #: (n,) of the ground, or NaN


@dataclass(frozen=True, eq=False)
class _Segment:
    """Its draws, in both forms."""

    ruptures: list[Rupture]
    sources: list[ApparentSource]  #: none, if the run was stored without its earth
    earth: xr.Dataset | None

    @classmethod
    def of(cls, run: Results, slips: Sequence[Slip], rows: Sequence[int | None]) -> "_Segment":
        earth, sources = run.details.get("earth"), []
        if earth is not None:
            sources = [
                ApparentSource.of(own, run.sheet, earth.isel(draw=row or 0))
                for own, row in zip(slips, rows, strict=True)
            ]
        return cls([Rupture.of(own) for own in slips], sources, earth)

    def flattened(self, moments_nm: Sequence[Array]) -> "_Segment":
        def laid(draws: list[Any]) -> list[Any]:
            plane = draws and best_plane([own.cells for own in draws], moments_nm)
            return [own.laid_on(plane) for own in draws]

        return _Segment(laid(self.ruptures), laid(self.sources), self.earth)

    def displacement_m(self, sites: _Sites, poisson: float) -> Array:
        """(draws, n, 3). Only the ground moves as the run's own earth has it."""
        frame, moved_m = (
            self.ruptures[0].cells.frame,
            np.zeros((len(self.ruptures), len(sites.place), 3)),
        )
        on_ground = (sites.place[:, 2] == 0) & (self.earth is not None)
        if len(below := sites.place[~on_ground]):
            points_km, turn = frame.geographic_to_map(below), frame.turn_to_map(*below.T[:2])
            in_map_m = [own.displacement_m(points_km, poisson) for own in self.ruptures]
            moved_m[:, ~on_ground] = np.einsum("dni,nij->dnj", in_map_m, turn)
        for first in range(0, on_ground.sum(), _POINTS_AT_ONCE):
            rows = np.flatnonzero(on_ground)[first : first + _POINTS_AT_ONCE]
            earth = self._earth_at(sites.place[rows], sites.height_km[rows])
            moved_m[:, rows] = [own.displacement_m(earth) for own in self.sources]
        return moved_m

    def _earth_at(self, place: Array, height_km: Array) -> StoredEarth:
        """A point of unknown height takes the ground's over the nearest cell."""
        assert self.earth is not None
        cells, ground_km = self.sources[0].cells, self.earth["ground_km"].values
        over_km = cells.frame.geographic_to_map(place)[:, :2]
        nearest_km = ground_km[KDTree(cells.centre_km[:, :2]).query(over_km)[1]]
        # A run without heights has its depths below the local ground.
        height_km = np.where(np.isfinite(height_km) & ground_km.any(), height_km, nearest_km)
        return StoredEarth.at(self.earth, place[:, 0], place[:, 1], height_km)


def effects(
    run: Results, table: Table, receiver: Receiver | None, friction: float, draws: int
) -> Effects:
    if not all("source" in own.details for own in run.each.values()):
        raise InputError("effects need slip, which only waveforms, GNSS and InSAR give.")
    sites, rows = _sites(table, receiver, friction), _rows_of_draws(run, draws)
    slips = [slip_of(Member(run, Options(), row)) for row in rows]
    curved, flat = [], []
    for name, segment in run.each.items():
        curved.append(_Segment.of(segment, [own[name] for own in slips], rows))
        flat.append(curved[-1].flattened([own[name].moment_nm for own in slips]))

    poisson = next((data.poisson for data in run.settings.data if hasattr(data, "poisson")), 0.25)
    earth = poisson, _mean_rigidity_pa([own for slip in slips for own in slip.values()])
    columns = _columns("", curved, sites, *earth) | _columns("plane_", flat, sites, *earth)
    label = "best fit" if rows == [None] else f"posterior draws ({len(rows)})"
    # Also the mark by which a later command knows that it may replace the table.
    origin = f"bayesfault {Member(run, Options(), title=label).label}"
    columns["slip_model"] = np.full(len(table), origin)
    return Effects(columns, _caveats(run, columns) + run.warnings)


def _sites(table: Table, receiver: Receiver | None, friction: float) -> _Sites:
    if not 0 <= friction <= 1:
        raise InputError(f"the friction is {friction}; it must lie between 0 and 1.")
    depth_km = table.numbers("depth_km") if table.has("depth_km") else np.zeros(len(table))
    place = np.column_stack([table.numbers("lon"), table.numbers("lat"), depth_km])
    cause = f"it must lie between 0, which is the ground, and {DEEPEST_KM:g} km."
    table.refuse((depth_km < 0) | (depth_km > DEEPEST_KM), "depth_km", cause)
    height_km = np.full(len(table), np.nan)
    if table.has("height_m"):
        height_km = table.numbers("height_m", allow_empty=True) / 1000
        table.refuse(np.abs(height_km) > 11, "height_m", "no ground is that far from sea level.")
    if receiver is not None:
        if len(receiver) != 3 or not 0 <= receiver[1] <= 90 or not np.all(np.abs(receiver) <= 360):
            cause = "give strike, dip (0 to 90) and rake in degrees, in that order."
            raise InputError(f"the receiver is {receiver}; {cause}")
        strike, dip, rake = np.tile(receiver, (len(table), 1)).T
    elif any(table.has(name) for name in PLANE):
        strike, dip, rake = (table.numbers(name, allow_empty=True) for name in PLANE)
        RecordChecks(table.source, table.line).planes(strike, dip, rake)
    else:
        return _Sites(place, None, height_km)
    along, up_dip, normal = plane_axes(strike, dip).swapaxes(0, 1)
    slip = np.cos(np.radians(rake))[:, None] * along + np.sin(np.radians(rake))[:, None] * up_dip
    return _Sites(place, np.stack([normal, slip + friction * normal], axis=1), height_km)


def _rows_of_draws(run: Results, wanted: int) -> list[int | None]:
    """Evenly spread. None stands for the one slip model of a run that has no draws of slip."""
    if not isinstance(wanted, Integral) or wanted < 1:
        raise InputError(f"draws is {wanted!r}; it must be a whole number, one or more.")
    available = min(len(own.sheet.draws) for own in run.each.values())
    if available == 1 or any("potency" not in own.groups["posterior"] for own in run.each.values()):
        return [None]
    return spread_rows(available, wanted).tolist()


def _mean_rigidity_pa(slips: Sequence[Slip]) -> float:
    """The one that gives the same moment."""
    moment_nm = sum(slip.moment_nm.sum() for slip in slips)
    return moment_nm / sum(np.sum(slip.moment_nm / slip.rigidity_pa) for slip in slips)


def _columns(
    prefix: str, segments: list[_Segment], sites: _Sites, poisson: float, rigidity_pa: float
) -> dict[str, Array]:
    moved_m = np.sum([own.displacement_m(sites, poisson) for own in segments], axis=0)
    found = {(name, "m"): moved_m[..., axis] for axis, name in enumerate(("east", "north", "up"))}
    if sites.receiver is not None:
        found["coulomb", "mpa"] = _coulomb_pa(segments, sites, poisson, rigidity_pa) / 1e6
    columns: dict[str, Array] = {}
    for (name, unit), values in found.items():
        # The median, since one draw that passes close to a point would govern the mean.
        columns |= quantities.interval(prefix + name, unit, values, np.median(values, axis=0))
    return columns


def _coulomb_pa(
    segments: list[_Segment], sites: _Sites, poisson: float, rigidity_pa: float
) -> Array:
    """(draws, n), and NaN beside the fault."""
    assert sites.receiver is not None
    normal, loading = sites.receiver.swapaxes(0, 1)
    shape = len(segments[0].ruptures), len(sites.place)
    coulomb_pa, near = np.zeros(shape), np.zeros(shape, bool)
    for segment in segments:
        frame = segment.ruptures[0].cells.frame
        points_km = frame.geographic_to_map(sites.place)
        turn = frame.turn_to_map(*sites.place.T[:2])
        for draw, rupture in enumerate(segment.ruptures):
            stress_pa = turn.mT @ rupture.stress_pa(points_km, poisson, rigidity_pa) @ turn
            coulomb_pa[draw] += np.einsum("ni,nij,nj->n", loading, stress_pa, normal)
            near[draw] |= rupture.is_near(points_km)
    return np.where(near.mean(axis=0) < 0.5, coulomb_pa, np.nan)


def _caveats(run: Results, columns: dict[str, Array]) -> list[str]:
    found = []
    if "coulomb_mpa" in columns and (
        empty := np.isnan(columns["coulomb_mpa"] + columns["plane_coulomb_mpa"]).sum()
    ):
        cause = "are within a cell's size of the fault or of its plane, or have no receiver"
        found.append(f"{empty} of the points {cause}. That stress is left empty.")
    if any("earth" not in own.details for own in run.each.values()):
        found.append("this run was stored without its earth, so the ground is a half-space's.")
    if other := other_plane_of(run):
        found.append(f"the other nodal plane, of probability {other[1]:.0%}, is left out.")
    return found
