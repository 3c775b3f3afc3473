"""Slip in the FSP format of SRCMOD. A segment is a plane, so each cell is a segment."""

import numpy as np

from bayesfault._errors import InputError
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import plane_axes, strike_and_dip
from bayesfault._geometry.sheet import Sheet
from bayesfault._geometry.tensors import moment_from_magnitude
from bayesfault._output.export.mesh import ABOVE_GROUND
from bayesfault._output.results import Results

_RULE = "% " + "-" * 96
_NARROWEST_KM = 1e-3


def fsp(run: Results, sheet: Sheet, label: str) -> str:
    frame = sheet.frame
    if "source" not in run.details or not frame.geographic:
        raise InputError("fsp needs slip on a map, which only waveforms, GNSS and InSAR give.")
    if sheet is not run.sheet:
        raise InputError("a run keeps only the best slip, so fsp has no draws. Use vtk or tsurf.")
    # Slip and rake were solved for on the recipe's last surface, and hold only there.
    design = sheet.splines.at(sheet.nodes_km)
    last = run.details["history"]["coefficients"].values[-1]
    cells = Cells(frame, sheet.x_km, sheet.y_km, design.elevation(last), design.slope(last))
    source = run.details["source"].transpose("x_km", "y_km")
    slip_m, rake = source["slip_m"].values.ravel(), source["rake"].values.ravel()

    # A cell is a parallelogram; its rectangle has the same centre, plane and area.
    up_dip = plane_axes(*strike_and_dip(cells.normal))[:, 1]
    length_km = np.linalg.norm(cells.edges_km[:, 0], axis=1)
    width_km = cells.area_km2 / length_km
    bottom_km = cells.centre_km - up_dip * width_km[:, None] / 2
    width_km = np.minimum(width_km, -bottom_km[:, 2] / np.maximum(up_dip[:, 2], 1e-12))
    top_km = bottom_km + up_dip * np.maximum(width_km, 0)[:, None]
    lon, lat, depth_km = frame.map_to_geographic(top_km).T
    depth_km = np.maximum(depth_km, 0)
    strike, dip = strike_and_dip(np.einsum("ni,nij->nj", cells.normal, frame.turn_to_map(lon, lat)))

    shallowest_first = np.arange(len(cells)).reshape(cells.shape).T[::-1].ravel()
    kept = shallowest_first[width_km[shallowest_first] > _NARROWEST_KM]
    if not len(kept):
        raise InputError(ABOVE_GROUND)
    mean_rake = np.angle(np.sum((slip_m * np.exp(1j * np.radians(rake)))[kept]), deg=True)
    lines = _header(run, label, cells, len(kept), float(mean_rake), depth_km[kept].min())
    for number, k in enumerate(kept, 1):
        lines += [
            _RULE,
            f"% SEGMENT # {number}: STRIKE = {strike[k]:.3f} deg   DIP = {dip[k]:.3f} deg",
            f"%   LEN = {length_km[k]:.4f} km   WID = {width_km[k]:.4f} km",
            f"%   Dx = {length_km[k]:.4f} km   Dz = {width_km[k]:.4f} km",
            f"%   depth to top: Z2top = {depth_km[k]:.4f} km",
            "%   coordinates of top-center:",
            f"%   LAT = {lat[k]:.6f},   LON = {lon[k]:.6f}",
            "%   Nsbfs = 1 subfaults",
            _RULE,
            "%   LAT   LON   X==EW   Y==NS   Z   SLIP   RAKE",
            _RULE,
            f"  {lat[k]:.6f}  {lon[k]:.6f}  {top_km[k, 0]:.4f}  {top_km[k, 1]:.4f}"
            f"  {depth_km[k]:.4f}  {slip_m[k]:.5f}  {rake[k]:.3f}",
        ]
    return "\n".join(lines) + "\n"


def _header(
    run: Results, label: str, cells: Cells, count: int, rake: float, top_km: float
) -> list[str]:
    """999 stands for what is not known, as in SRCMOD."""
    frame, mw, (nx, nz), (dx, dz) = cells.frame, run.summary["mw"], cells.shape, cells.spacing_km
    return [
        "% " + "  FINITE-SOURCE RUPTURE MODEL  ".center(96, "-"),
        "%",
        f"% Event : bayesfault {label}",
        "% EventTAG: bayesfault",
        "%",
        f"% Loc  : LAT = {frame.lat:.6f}   LON = {frame.lon:.6f}   DEP = {frame.depth_km:.3f}",
        f"% Size : LEN = {nx * dx:.2f} km   WID = {nz * dz:.2f} km   Mw = {mw:.2f}"
        f"   Mo = {moment_from_magnitude(mw):.3e} Nm",
        f"% Mech : STRK = {frame.strike_deg:.1f}   DIP = {frame.dip_deg:.1f}   RAKE = {rake:.1f}"
        f"   Htop = {top_km:.2f} km",
        "% Rupt : HypX = 999 km   HypZ = 999 km   avTr = 999 s   avVr = 999 km/s",
        "%",
        f"% Invs : Nx = {nx}   Nz = {nz}   Fmin = 999 Hz   Fmax = 999 Hz",
        f"% Invs : Dx = {dx:.4f} km   Dz = {dz:.4f} km",
        f"% Invs : Ntw = 1   Nsg = {count}",
        "%",
        "% SOURCE MODEL PARAMETERS",
        "%   X,Y,Z coordinates in km; SLIP in m; RAKE in deg; positions on WGS84",
        "%   Coordinates are given for top-center of each subfault or segment: |'|",
        "%   Loc is the origin of the reference plane, and of X and Y.",
        _RULE,
        "% " + "   MULTISEGMENT MODEL   ".center(96, "-"),
    ]
