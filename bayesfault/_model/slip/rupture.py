"""The hyperparameters of a patch of slip, and the scaling law that ties them together."""

from typing import Any

#: The hyperparameters, in the order of a vector of them: the logs of ρ, of the ellipse's two axes
#: and of the fields' length over its half axes; its centre in half-widths of the grid; radians.
RUPTURE = (
    "rho",
    "rupture_length",
    "rupture_width",
    "slip_correlation",
    "rupture_centre",
    "mean_rake",
)
RUPTURE_SIZE = 7
#: Mean slip in m per km of √area (Leonard 2010, BSSA 100, 1971), which ties ρ to the magnitude.
SLIP_PER_KM = 0.038
#: Given ρ, each axis is log-normal with this sd, and the length is typically this many widths.
AXIS_LOG_SD, TYPICAL_ASPECT = 0.9, 2.0
CENTRE_SD = 0.3


def typical_axes_km(rho: Any) -> tuple[Any, Any]:
    """The medians of the rupture's length and width, for a number or a PyMC variable."""
    side_km = rho / SLIP_PER_KM
    return side_km * TYPICAL_ASPECT**0.5, side_km / TYPICAL_ASPECT**0.5
