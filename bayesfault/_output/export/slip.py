"""Slip on the cells of each segment: the run's, one posterior draw's, or uniform."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfault._arrays import Array
from bayesfault._errors import InputError
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells, grid_points
from bayesfault._geometry.frame import plane_axes, strike_and_dip
from bayesfault._geometry.sheet import Sheet
from bayesfault._output.export.member import Member
from bayesfault._output.export.mesh import ABOVE_GROUND
from bayesfault._output.results import Results

#: For uniform slip, and where no buried cell tells the run's own.
_RIGIDITY_PA = 30e9
_UNIFORM_FLAGS = "--magnitude or --slip, with --rake"


@dataclass(frozen=True, eq=False)
class Slip:
    """Arrays have a row per cell."""

    cells: Cells
    vector_m: Array  #: (n, 2) of the hanging wall, along the cell's own strike and up its dip
    rigidity_pa: Array
    buried: Array  #: the share of the cell that lies below depth 0
    counted: Array  #: the share whose moment the run counts. Waveforms count all of it.
    #: (3, 3) the whole moment in map axes, with what is not shear. Uniform slip has none.
    tensor_nm: Array | None = None
    potency_m: Array | None = None  #: (n, 3, 3) each cell's whole tensor, likewise

    @property
    def moment_nm(self) -> Array:
        area_m2 = 1e6 * self.cells.area_km2 * self.counted
        return self.rigidity_pa * area_m2 * np.hypot(*self.vector_m.T)


def slip_of(member: Member) -> dict[str, Slip]:
    if not member.frame.geographic:
        raise InputError("this format needs slip on a map, and this frame is local. Use vtk.")
    if member.options.uniform:
        return _uniform(member)
    if not has_slip(member):
        cause = "this format needs slip, which only waveforms, GNSS and InSAR give."
        if all("source" in run.details for run in member.run.each.values()):
            cause = "this run kept no draws of slip. Sample it again."
        raise InputError(f"{cause} For uniform slip, give {_UNIFORM_FLAGS}.")
    return {name: _inferred(member, name) for name in member.sheets}


def has_slip(member: Member) -> bool:
    return member.options.uniform or all(
        "source" in run.details and (member.draw is None or _has_draws(run))
        for run in member.run.each.values()
    )


def slip_label(member: Member) -> str:
    if member.options.uniform:
        return f"{member.label}, uniform slip"
    sampled = len(member.run.sheet.draws) > 1
    if sampled and not all(map(_has_draws, member.run.each.values())):
        return f"{member.label}, best-fitting slip"
    return member.label


def source_on_cells(member: Member, name: str) -> tuple[Cells, Array, Array]:
    """A segment's cells on this member's surface, their (n, 3, 3) potency and (n, 2) shear in m."""
    run, sheet = member.run.each[name], member.sheets[name]
    cells = _cells(sheet, sheet.mean, sheet.x_km, sheet.y_km)
    if _has_draws(run):
        posterior = run.groups["posterior"]
        drawn = posterior["potency"] * posterior.get("slip_factor", 1)
        draws = drawn.values.reshape(-1, len(cells), 5)
        rows = slice(None) if member.draw is None else [member.draw]
        stretch = _sampled_area_km2(run, draws) / cells.area_km2
        mean = draws[rows].mean(axis=0, dtype=float)
        potency = tensors.from_coefficients(mean * stretch[:, None])
        return cells, potency, _shear_m(potency, cells)
    components = np.column_stack([_column(run, name) for name in tensors.USE_NAMES])
    # Through a tensor, since the rake changes sign if a steep cell now leans the other way.
    planes = strike_and_dip(_described_on(run).normal)
    direction = _shear_m(tensors.double_couple(*planes, _column(run, "rake")), cells)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    shear_m = _column(run, "slip_m")[:, None] * direction
    return cells, tensors.from_up_south_east(components), shear_m


def magnitude(slips: dict[str, Slip]) -> float:
    """As the run's summary has it, from the sum of the tensors. Uniform slip sums scalars."""
    moment_nm = sum(slip.moment_nm.sum() for slip in slips.values())
    if parts := [slip.tensor_nm for slip in slips.values() if slip.tensor_nm is not None]:
        moment_nm = tensors.size(np.sum(parts, axis=0))
    return float(tensors.moment_magnitude(moment_nm))


def mean_rake_deg(slips: dict[str, Slip]) -> float:
    """Weighted by moment, with each segment taken to dip the way that it does on average."""
    total = 0j
    for slip in slips.values():
        along, up_dip = slip.vector_m.T
        rake = np.arctan2(up_dip * _leaning(slip.cells), along)
        total += slip.moment_nm @ np.exp(1j * rake)
    return float(np.angle(total, deg=True))


def mean_normal(cells: Cells) -> Array:
    """(3,) in map axes, on the +z side. It points down if the segment leans against its plane."""
    return cells.area_km2 @ cells.normal / np.linalg.norm(cells.area_km2 @ cells.normal)


def buried_share(cells: Cells) -> Array:
    from bayesfault._greens.pieces import share_between  # it loads Numba

    return share_between(cells.centre_km, cells.edges_km).round(6)


def _leaning(cells: Cells) -> Array:
    """−1 where a steep fault leans against its mean, and hanging wall and footwall change sides."""
    return np.where((cells.normal[:, 2] < 0) == (mean_normal(cells)[2] < 0), 1.0, -1.0)


def _cells(sheet: Sheet, coefficients: Array, x_km: Array, y_km: Array) -> Cells:
    design = sheet.splines.at(grid_points(x_km, y_km))
    return Cells(
        sheet.frame, x_km, y_km, design.elevation(coefficients), design.slope(coefficients)
    )


def _has_draws(run: Results) -> bool:
    return len(run.sheet.draws) > 1 and "potency" in run.groups["posterior"]


def _column(run: Results, name: str) -> Array:
    return run.details["source"][name].transpose("x_km", "y_km").values.ravel()


def _shear_m(potency: Array, cells: Cells) -> Array:
    axes = plane_axes(*strike_and_dip(cells.normal))
    return np.einsum("nai,nij,nj->na", axes[:, :2], potency, axes[:, 2])


def _describes_the_posterior(run: Results) -> bool:
    """Otherwise `details["source"]` is the best fit, as in a fit and in every run of 068a2f3."""
    return "slip_q05_m" in run.details["source"]


def _described_on(run: Results) -> Cells:
    sheet, last = run.sheet, run.details["history"]["coefficients"].values[-1]
    surface = sheet.mean if _describes_the_posterior(run) else last
    return _cells(sheet, surface, sheet.x_km, sheet.y_km)


def _sampled_area_km2(run: Results, draws: Array) -> Array:
    """The area of each cell that the (draws, n, 5) potency is per unit of."""
    area_km2 = _column(run, "area_km2")
    if not _describes_the_posterior(run):
        return area_km2
    mean_m = np.linalg.norm(draws.mean(axis=0, dtype=float), axis=1)
    ratio = np.divide(_column(run, "potency_m"), mean_m, np.ones_like(mean_m), where=mean_m > 0)
    return area_km2 * ratio


def _inferred(member: Member, name: str) -> Slip:
    run, (cells, potency, shear_m) = member.run.each[name], source_on_cells(member, name)
    if not _has_draws(run):  # the best slip was found a step short of this surface
        stretch = _column(run, "area_km2") / cells.area_km2
        potency, shear_m = potency * stretch[:, None, None], shear_m * stretch[:, None]
    buried, counted = _buried(cells), np.ones(len(cells))
    mean_pa = _column(run, "moment_per_m") / (1e6 * _column(run, "area_km2"))
    rigidity_pa = np.where(mean_pa > 0, mean_pa, _RIGIDITY_PA)
    if any(data.kind in ("gnss", "insar", "teleseismic") for data in member.run.settings.data):
        # These see what this surface has under the ground.
        was_buried = buried_share(_described_on(run))
        rigidity_pa = _whole_rigidity_pa(mean_pa, was_buried, cells.shape)
        rigidity_pa = np.where(rigidity_pa > 0, rigidity_pa, _RIGIDITY_PA)
        under_hills = mean_pa / rigidity_pa - was_buried
        counted = np.clip(buried + under_hills, 0, 1)
    if member.draw is not None and "rigidity_factor" in (posterior := run.groups["posterior"]):
        rigidity_pa = rigidity_pa * posterior["rigidity_factor"].values.ravel()[member.draw]
    tensor_nm = np.tensordot(1e6 * cells.area_km2 * counted * rigidity_pa, potency, axes=1)
    return Slip(cells, shear_m, rigidity_pa, buried, counted, tensor_nm, potency)


def _buried(cells: Cells) -> Array:
    if not (share := buried_share(cells)).any():
        raise InputError(ABOVE_GROUND)
    return share


def _whole_rigidity_pa(mean_pa: Array, buried: Array, shape: tuple[int, int]) -> Array:
    """From means over cells in which the air counts as zero. Rock is no stiffer than that below."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rigidity_pa = np.where(buried > 1e-3, mean_pa / buried, np.inf).reshape(shape)
    for row in range(1, shape[1]):
        cut = buried.reshape(shape)[:, row] < 1
        rigidity_pa[cut, row] = rigidity_pa[cut, row - 1 : row + 1].min(axis=1)
    return np.nan_to_num(rigidity_pa.ravel(), posinf=_RIGIDITY_PA)


def _uniform(member: Member) -> dict[str, Slip]:
    options, slips = member.options, {}
    assert options.rake_deg is not None
    rake = np.radians(options.rake_deg)
    for name, sheet in member.sheets.items():
        lines = [sheet.x_km, sheet.y_km]
        if "source" not in member.run.each[name].details:  # its nodes are corners, not centres
            edges = (np.linspace(line[0], line[-1], max(len(line), 3)) for line in lines)
            lines = [(line[1:] + line[:-1]) / 2 for line in edges]
        cells = _cells(sheet, sheet.mean, *lines)
        unit = np.column_stack([np.full(len(cells), np.cos(rake)), np.sin(rake) * _leaning(cells)])
        buried, rigidity_pa = _buried(cells), np.full(len(cells), _RIGIDITY_PA)
        slips[name] = Slip(cells, unit, rigidity_pa, buried, buried)
    slip_m = options.slip_m or 0.0
    if options.magnitude is not None:
        per_m = sum(slip.moment_nm.sum() for slip in slips.values())
        slip_m = tensors.moment_from_magnitude(options.magnitude) / per_m
    return {name: replace(slip, vector_m=slip_m * slip.vector_m) for name, slip in slips.items()}
