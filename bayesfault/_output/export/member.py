"""What one file shows: all the segments of a fault, as their mean or as one posterior draw."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfault._arrays import Array
from bayesfault._errors import InputError
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.sheet import Sheet
from bayesfault._output.export.options import Options
from bayesfault._output.results import Results
from bayesfault._readers.text import printable

#: A hypocentre further than this share of the fault's size from it is a mistake.
_HYPOCENTRE_REACH = 0.5


@dataclass(frozen=True, eq=False)
class Member:
    run: Results
    options: Options
    draw: int | None = None  #: a row of the draws of every segment
    title: str | None = None

    @cached_property
    def sheets(self) -> dict[str, Sheet]:
        """A draw also has what data in conflict add to the band."""
        if self.draw is None:
            return {name: own.sheet for name, own in self.run.each.items()}
        each = {name: own.sheet.uncertain for name, own in self.run.each.items()}
        return {name: replace(own, draws=own.draws[[self.draw]]) for name, own in each.items()}

    @property
    def several(self) -> bool:
        return len(self.sheets) > 1

    @property
    def frame(self) -> Frame:
        """That of the first segment. Its map axes serve the whole fault."""
        return next(iter(self.sheets.values())).frame

    @property
    def label(self) -> str:
        sampled = len(next(iter(self.sheets.values())).draws) > 1
        return self.labelled("posterior mean" if sampled else "best fit")

    def labelled(self, otherwise: str) -> str:
        """Which draw this is, or else these words."""
        return (self.title or otherwise) + ("" if self.run.converged else " (NOT CONVERGED)")

    @property
    def warnings(self) -> list[str]:
        """The run's, each on one line, for a file's comments."""
        return [f"Warning: {printable(text)}" for text in self.run.warnings]

    @property
    def hypocentre(self) -> tuple[float, float, float] | None:
        """The user's; or that of the waveforms, which is their frame's origin; or the event's."""
        if self.options.hypocentre is not None:
            return self.options.hypocentre
        if all(data.kind != "teleseismic" for data in self.run.settings.data):
            return self._recorded_hypocentre
        reference = self.run.settings.reference
        origin = self.frame if reference.lon is None else reference
        assert origin.lon is not None and origin.lat is not None and origin.depth_km is not None
        return origin.lon, origin.lat, origin.depth_km

    @property
    def _recorded_hypocentre(self) -> tuple[float, float, float] | None:
        """None if the catalogue put it too far from the fault to start a rupture from."""
        if (record := self.run.settings.record) is None or record.hypocentre is None:
            return None
        for sheet in (own.sheet.averaged() for own in self.run.each.values()):
            place_km = sheet.frame.geographic_to_local(np.array(record.hypocentre))
            if _gap(place_km, sheet.points_km(sheet.nodes_km)[0])[1] < _HYPOCENTRE_REACH / 2:
                return record.hypocentre
        return None


def _gap(hypocentre_km: Array, fault_km: Array) -> tuple[float, float]:
    """In km, and as a share of the fault's size."""
    gap_km = np.linalg.norm(fault_km - hypocentre_km, axis=1).min()
    return gap_km, gap_km / np.linalg.norm(np.ptp(fault_km, axis=0))


def check_hypocentre(hypocentre_km: Array, fault_km: Array) -> None:
    """Both are in the same map axes, and the fault is (n, 3)."""
    gap_km, share = _gap(hypocentre_km, fault_km)
    if not share <= _HYPOCENTRE_REACH:
        cause = f"the hypocentre is {gap_km:.0f} km from the fault."
        raise InputError(f"{cause} --hypocentre takes lon, lat and depth in km, in that order.")
