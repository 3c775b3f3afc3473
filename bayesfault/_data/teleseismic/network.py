"""What a set of stations records of the cells of a surface, in the frequency domain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.teleseismic.records import Hypocentre, Records
from bayesfault._data.teleseismic.sampling import Band
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.tensors import BASIS
from bayesfault._greens import rays
from bayesfault._greens.layers import Layers
from bayesfault._greens.teleseismic import (
    ONSET_PER_T_STAR,
    RayPath,
    layer_shares,
    potency_strain,
    radiation,
    ray_path,
)

_LEAST_HEIGHT_KM = 0.5


def _depth_and_height_km(cells: Cells) -> tuple[Array, Array]:
    height_km = np.linalg.norm(cells.edges_km[:, :, 2], axis=1)
    return -cells.centre_km[:, 2], np.maximum(height_km, _LEAST_HEIGHT_KM)


@dataclass(frozen=True, eq=False)
class Earth:
    hypocentre: Hypocentre
    source: Layers
    receiver: Layers
    t_star_s: float

    @property
    def shear_speed_km_s(self) -> float:
        """At the hypocentre."""
        return float(self.source.vs_km_s[self.source.index(self.hypocentre[2])])

    @property
    def p_speed_km_s(self) -> float:
        """At the hypocentre."""
        return float(self.source.vp_km_s[self.source.index(self.hypocentre[2])])

    def rigidity_pa(self, cells: Cells) -> Array:
        return self.source.rigidity_pa @ layer_shares(self.source, *_depth_and_height_km(cells))[0]


@dataclass(frozen=True, eq=False)
class Response:
    """One station's velocity spectrum in m, for a step of 1 m of potency density in each cell."""

    strain: Array  #: (cells, 3, frequencies), with `arrival` in it
    radiation: Array  #: (5, 3) from `tensors.BASIS` to the three components that the station sees
    arrival: Array  #: (cells, frequencies) the horizontal part of each cell's delay

    def by_cell(self, rates: Array) -> Array:
        """(cells, frequencies) for the spectra (cells, 5, frequencies) of the potency rates."""
        return np.sum(self.strain * (self.radiation.T @ rates), axis=1)


@dataclass(frozen=True, eq=False)
class Network:
    """The paths are computed once. Moving a cell only changes its delay and its depth."""

    earth: Earth
    records: Records
    band: Band

    @cached_property
    def paths(self) -> list[RayPath]:
        earth, depth_km = self.earth, self.earth.hypocentre[2]
        distance_deg = self.records.seen_from(earth.hypocentre)[0]
        slowness = rays.slowness("P", depth_km)
        source, receiver = (
            (side.vp_km_s[-1], side.density_g_cm3[-1]) for side in (earth.source, earth.receiver)
        )
        spreading = rays.spreading(slowness, distance_deg, depth_km, source, receiver)
        ray_parameter = slowness(np.radians(distance_deg)) / (rays.EARTH_RADIUS_KM - depth_km)
        frequency_hz = self.band.frequency_hz
        return [
            ray_path(earth.source, earth.receiver, p, g, earth.t_star_s, depth_km, frequency_hz)
            for p, g in zip(ray_parameter, spreading, strict=True)
        ]

    def responses(self, cells: Cells) -> Iterator[Response]:
        """One per station, with time 0 at the onset of P from the hypocentre."""
        earth, records = self.earth, self.records
        lon, lat, _ = cells.frame.map_to_geographic(cells.centre_km).T
        distance_deg, azimuth_deg = records.seen_from(earth.hypocentre)
        turn = cells.frame.turn_to_map(*np.array(earth.hypocentre[:2])[:, None])[0]
        basis = turn.T @ BASIS @ turn
        travel_time_s = rays.slowness("P", earth.hypocentre[2]).integ()
        depth_km, height_km = _depth_and_height_km(cells)
        to_velocity = 2j * np.pi * self.band.frequency_hz
        for i, path in enumerate(self.paths):
            arc_deg = rays.distance_and_azimuth_deg(lon, lat, records.lon[i], records.lat[i])[0]
            from_hypocentre_s = travel_time_s(np.radians(distance_deg[i]))
            delay_s = travel_time_s(np.radians(arc_deg)) - from_hypocentre_s
            arrival = self.band.delay(delay_s - ONSET_PER_T_STAR * earth.t_star_s)
            factor = 1e6 * cells.area_km2[:, None] * arrival * (to_velocity * path.transfer)
            strain = potency_strain(path.wave, depth_km, height_km) * factor[:, None]
            yield Response(strain, radiation(basis, azimuth_deg[i]), arrival)
