"""How large a rupture usually is, for its magnitude and its mechanism."""

from typing import Any

import numpy as np

#: The depth to which a strike-slip rupture reaches in continental crust.
_SEISMOGENIC_KM = 19.0
#: The scaling laws are good to this factor, so a grid for waveforms is that much longer and wider.
GRID_ROOM = 1.5


def is_megathrust(mw: float, dip_deg: float, rake_deg: float) -> bool:
    """A large thrust on a gently dipping plane, which is nearly always a plate interface."""
    return bool(mw >= 7 and dip_deg < 30 and np.sin(np.radians(rake_deg)) > 0.5)


def rupture_size_km(mw: float, dip_deg: float, rake_deg: float) -> tuple[float, float]:
    """The median length and width, each good to a factor of about 1.5."""
    if is_megathrust(mw, dip_deg, rake_deg):  # Strasser, Arango and Bommer (2010, SRL 81, 941)
        return 10 ** (0.585 * mw - 2.477), 10 ** (0.351 * mw - 0.882)
    # Leonard (2010, BSSA 100, 1971): the width grows as the length to the power 2/3.
    is_strike_slip = abs(np.sin(np.radians(rake_deg))) < 0.5
    area_km2, factor = 10 ** (mw - 4.0), 1.5 if is_strike_slip else 1.75
    width_km = factor**0.6 * area_km2**0.4
    if is_strike_slip:
        width_km = min(width_km, _SEISMOGENIC_KM / max(np.sin(np.radians(dip_deg)), 0.5))
    return area_km2 / width_km, float(width_km)


def stress_drop_mpa(moment_nm: Any, side_km: Any) -> Any:
    """Of Eshelby's circular crack of area `side_km`², for numbers or arrays."""
    return 7 / 16 * moment_nm / (1e3 * side_km / np.sqrt(np.pi) + 1e-9) ** 3 / 1e6
