"""A catalogue's solution for the earthquake: its hypocentre, its planes and its moment tensor."""

import os
from dataclasses import dataclass, replace

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.teleseismic.records import Hypocentre
from bayesfault._data.teleseismic.system import WaveformSystem
from bayesfault._errors import InputError
from bayesfault._geometry import tensors
from bayesfault._readers.read import read

#: The error of each component over the moment. Agencies differ by about this much.
_RELATIVE_SD = 0.15


@dataclass(frozen=True, eq=False)
class Mechanism:
    tensor: Array  #: (5,) coefficients in east-north-up axes, in N m if `has_size`
    has_size: bool
    hypocentre: Hypocentre | None
    origin_time: str | None

    @property
    def sd(self) -> float:
        return _RELATIVE_SD * float(np.linalg.norm(self.tensor))

    def added_to(self, system: WaveformSystem, sigma: float) -> WaveformSystem:
        """With five more rows, whose errors are `sd` where the records' σ is `sigma`."""
        weight, moment_per_m = sigma / self.sd, system.network.earth.moment_per_m(system.cells)
        return replace(
            system,
            observed=np.append(system.observed, weight * self.tensor),
            operator=np.vstack([system.operator, weight * np.kron(moment_per_m, np.eye(5))]),
            hidden_variance=np.append(system.hidden_variance, np.zeros(5)),
            rotation=np.pad(system.rotation, [(0, 0), (0, 5)]),
            log_det=system.log_det - 10 * np.log(weight),
        )

    def joined(self, mean: Array, covariance: Array, sign: int) -> Array:
        """(5,) an estimate of the tensor once this is added to its data, or with −1 taken out."""
        gain = np.linalg.solve(covariance + sign * self.sd**2 * np.eye(5), self.tensor - mean)
        return mean + covariance @ gain


def read_mechanism(path: str | os.PathLike[str]) -> Mechanism:
    event = read(path)
    if len(event) != 1:
        cause = f"holds {len(event)} records. Give the one event that the waveforms are of."
        raise InputError(cause, path)
    if event.tensor is None or np.isnan(event.tensor).any():
        raise InputError("the event has no mechanism.", path, int(event.line[0]))
    timed = event.time is not None and not np.isnat(event.time[0])
    return Mechanism(
        tensors.to_coefficients(event.tensor[0]),
        event.size_unit == "N m",
        event.hypocentre,
        str(event.time[0]) if timed and event.time is not None else None,
    )
