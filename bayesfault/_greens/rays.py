"""P and S rays through the mantle: distances, ray parameters, travel times and spreading."""

from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Chebyshev

from bayesfault._arrays import Array

if TYPE_CHECKING:
    from obspy.taup import TauPyModel

EARTH_RADIUS_KM = 6371.0
#: Nearer, the upper mantle folds P and S into several branches; farther, they graze the core.
DISTANCE_RANGE_DEG = (30.0, 90.0)
#: For each kind of record, TauP's names of the ray that is time 0 and of the one that ends it.
DIRECT_RAY = {"P": "P", "SH": "S"}
SURFACE_BOUNCE = {"P": "PP", "SH": "SS"}
_FLATTENING = 1 / 298.257223563


def distance_and_azimuth_deg(
    lon: Array | float, lat: Array | float, to_lon: Array | float, to_lat: Array | float
) -> tuple[Array, Array]:
    """The arc between geocentric positions, and its direction at the first, from north."""
    start, end = (
        np.arctan((1 - _FLATTENING) ** 2 * np.tan(np.radians(value))) for value in (lat, to_lat)
    )
    turn = np.radians(to_lon - lon)
    east = np.cos(end) * np.sin(turn)
    north = np.cos(start) * np.sin(end) - np.sin(start) * np.cos(end) * np.cos(turn)
    up = np.sin(start) * np.sin(end) + np.cos(start) * np.cos(end) * np.cos(turn)
    distance = np.degrees(np.arctan2(np.hypot(east, north), up))
    return distance, np.degrees(np.arctan2(east, north)) % 360


@cache
def _ak135() -> "TauPyModel":
    from obspy.taup import TauPyModel

    return TauPyModel("ak135")


def first_arrival_s(phase: str, depth_km: float, distance_deg: float) -> float:
    """The travel time in ak135, or infinity where the ray ("P", "S", "SS") does not arrive."""
    arrivals = _ak135().get_travel_times(max(depth_km, 0.0), distance_deg, [phase])
    return float(arrivals[0].time) if arrivals else np.inf


@lru_cache(maxsize=16)
def slowness(ray: str, depth_km: float) -> Chebyshev:
    """ak135's dT/dΔ in s/rad for a ray such as "P" or "S", as a function of Δ in radians.

    Spreading needs the slope of this curve, which is ragged in a tabulated Earth: hence the fit.
    """
    distances = np.arange(28.0, 93.0, 2.0)
    arrivals = [_ak135().get_travel_times(max(depth_km, 0.0), d, [ray])[0] for d in distances]
    return Chebyshev.fit(np.radians(distances), [a.ray_param for a in arrivals], 5)


@lru_cache(maxsize=16)
def travel_time(ray: str, depth_km: float) -> Chebyshev:
    """The integral of `slowness`: the time in s, as a function of Δ in radians."""
    return slowness(ray, depth_km).integ(k=first_arrival_s(ray, depth_km, 60.0), lbnd=np.pi / 3)


def spreading(
    slowness: Chebyshev,
    distance_deg: Array,
    depth_km: float,
    source: tuple[float, float],
    receiver: tuple[float, float],
) -> Array:
    """g, where g / 6371 km takes the place of 1 / distance in a whole space.

    g² = (ρα)_h sin i_h |di_h/dΔ| / ((ρα)_0 sin Δ cos i_0), from the energy in a ray tube.
    `source` (h) and `receiver` (0) are the wave speed and density of the two half-spaces.
    """
    distance = np.radians(distance_deg)
    per_slowness = source[0] / (EARTH_RADIUS_KM - depth_km)
    sin_takeoff = slowness(distance) * per_slowness
    takeoff_rate = slowness.deriv()(distance) * per_slowness / np.sqrt(1 - sin_takeoff**2)
    cos_incidence = np.sqrt(1 - (slowness(distance) * receiver[0] / EARTH_RADIUS_KM) ** 2)
    tube = sin_takeoff * np.abs(takeoff_rate) / (np.sin(distance) * cos_incidence)
    return np.sqrt(tube * np.prod(source) / np.prod(receiver))
