"""A reference plane and a grid that were found from the data, and the planes that lost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.settings import Grid, OtherPlane
from bayesfault._data.dataset import Dataset
from bayesfault._geometry.frame import Frame
from bayesfault._setup.discretisation import grid_lines
from bayesfault._setup.reference import DECISIVE_EVIDENCE

#: How sharply faults lock with their dip, and how many slip all the same.
_LOCKING_DEG, _LOCKED_SHARE = 5.0, 0.02


@dataclass(frozen=True)
class FoundGrid:
    frame: Frame
    grid: Grid
    changed: Sequence[Dataset]  #: the data sets whose settings were chosen too
    families: tuple[dict[str, float], ...]  #: the planes that were tried, the chosen one first
    reasons: Sequence[str]
    steepest_deg: float = 0.0  #: the lean of the last fit from its plane
    doubts: Sequence[str] = ()
    other_plane: OtherPlane | None = None  #: for the model file, which then gives its warning

    @property
    def notes(self) -> list[str]:
        (dx, dy), (x_km, y_km) = self.grid.spacing_km, grid_lines(self.grid)
        cells = f"{len(x_km)} × {len(y_km)} cells of {dx:g} × {dy:g} km"
        return [*self.reasons, f"grid: {cells}, which cover the slip"]

    @property
    def warnings(self) -> list[str]:
        return [*self.doubts, *self._of_rival_plane()]

    def _of_rival_plane(self) -> list[str]:
        if len(self.families) < 2 or self.other_plane is not None:
            return []
        rival = self.families[1]
        angles = rival["strike_deg"], rival["dip_deg"]
        return [_doubt(*angles, rival["probability"], False)] * is_open(rival["probability"])


def is_open(probability: float) -> bool:
    """Whether the other plane is not ruled out."""
    return bool(1 - probability <= np.exp(DECISIVE_EVIDENCE) * probability)


def doubts_about_other_plane(other: OtherPlane | None) -> list[str]:
    if other is None:
        return []
    plane = other.reference
    return [_doubt(plane.strike_deg or 0, plane.dip_deg or 0, other.probability, other.in_band)]


def _doubt(strike_deg: float, dip_deg: float, probability: float, in_band: bool) -> str:
    where = "The error bars leave it out, so run again"
    if in_band:
        where = "The band of `predict` includes it. To map or export it, run again"
    return (
        f"The data do not rule out the plane of strike {strike_deg:.0f}°, dip {dip_deg:.0f}°: they "
        f"give it a probability of {probability:.0%}. {where} with --reference "
        f"{strike_deg:.0f} {dip_deg:.0f}."
    )


def _prior_odds(plane: Frame, tensor: Array) -> float:
    """Friction locks a reverse fault that dips over 60°, and a normal one that dips under 30°.

    Hardly any such ruptures are known (Sibson and Xie 1998; Collettini and Sibson 2001).
    """
    along, up_dip = plane.axes[:2] @ tensor @ plane.axes[2]
    beyond_deg = max(plane.dip_deg - 60 if up_dip > 0 else 30 - plane.dip_deg, 0)
    beyond_deg *= up_dip**2 / (along**2 + up_dip**2 + 1e-300)
    return float(_LOCKED_SHARE + np.exp(-((beyond_deg / _LOCKING_DEG) ** 2) / 2))


def weighed(
    planes: Sequence[tuple[Frame, float]],
    tensor: Array,
    decisive_lead: float = DECISIVE_EVIDENCE,
    first_is_asked_for: bool = False,
) -> tuple[list[int], tuple[dict[str, float], ...]]:
    """The order of `planes`, with the likelier or the one asked for first; and `families` in it.

    Each plane comes with its log evidence, and `tensor` is the (3, 3) total. The probabilities are
    tempered, so that it takes `decisive_lead` to rule a plane out.
    """
    evidence = np.array([own for _, own in planes]) * DECISIVE_EVIDENCE / decisive_lead
    shares = np.exp(evidence - evidence.max()) * [_prior_odds(own, tensor) for own, _ in planes]
    families = [
        {"strike_deg": frame.strike_deg, "dip_deg": frame.dip_deg}
        | {"log_evidence": float(lead), "probability": float(share / shares.sum())}
        for (frame, lead), share in zip(planes, shares, strict=True)
    ]
    order = list(range(len(planes)))
    if not first_is_asked_for:
        order.sort(key=lambda index: -shares[index])
    return order, tuple(families[index] for index in order)


def grid_of(corner_km: Array, spacing_km: Array, shape: Array) -> Grid:
    """With round numbers. `corner_km` is the lowest x and y of the cells' edges."""
    spacing_km = np.array([float(f"{own:.3g}") for own in spacing_km])
    first = np.round(corner_km + spacing_km / 2, 3)
    x_km, y_km = np.round(np.column_stack([first, first + (shape - 1) * spacing_km]), 6).tolist()
    return Grid(x_km=x_km, y_km=y_km, spacing_km=spacing_km.tolist())
