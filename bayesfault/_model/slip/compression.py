"""The few combinations of a data set's rows that slip can move."""

import numpy as np
from scipy import linalg

from bayesfault._arrays import Array
from bayesfault._geometry.cells import Cells
from bayesfault._model.slip.prior import SlipPrior
from bayesfault._model.slip.views import View

# The surfaces whose signal must be kept: (table steps, added slopes, weight).
_PROBES = (
    (0.0, (0.0, 0.0), 0.6),
    (1.0, (0.15, 0.0), 0.18),
    (-1.0, (0.0, 0.15), 0.18),
    (2.5, (0.0, -0.3), 0.02),
    (-2.5, (-0.3, 0.0), 0.02),
)
_TILT_RAD = 0.03


def signal_basis(
    view: View, prior: SlipPrior, rupture: Array, log_sigma: float, step_km: Array, tolerance: float
) -> Array:
    """(rows, kept) orthonormal. The signal that is left is under `tolerance` noise variances."""
    cells: Cells = prior.cells
    # A larger patch than the fit's, since the posterior may move it.
    wider = rupture + np.array([0, 0.2, 0.2, -0.2, 0, 0, 0])
    amplitudes, signals = prior.amplitudes(wider)[0][:, None], []
    for steps, tilt, weight in _PROBES:
        normal = cells.lifted(cells.z_km, cells.slope + tilt).normal
        matrix = view.matrix(cells.lifted(cells.z_km + steps * step_km, cells.slope))
        response = prior.patch(wider, normal)[0] @ matrix.transpose(1, 2, 0)
        signals.append(np.sqrt(weight) * amplitudes * prior.of_modes(response))
        if not steps:  # each cell's own tilt, which no smooth mode of slip stands for
            size_m = _TILT_RAD * amplitudes[0] * prior.envelope(wider)[0]
            signals.append((matrix * size_m[:, None]).reshape(len(matrix), -1).T)
    columns = view.whiten(np.concatenate(signals).T)
    if view.layering is not None:
        columns = np.column_stack([columns, view.layering])
    if view.drift is not None:
        columns = np.column_stack([columns, view.drift * step_km])
    columns /= np.exp(log_sigma)
    # Where σ is all the noise, the fit's takes in the tilts, so the posterior's may be less.
    tolerance /= 1 if view.noise_names else 10
    wide = len(columns) <= columns.shape[1]
    values, vectors = linalg.eigh(
        columns @ columns.T if wide else columns.T @ columns, driver="evd"
    )
    leading = vectors[:, ::-1][:, : max(int(np.sum(np.cumsum(values.clip(0)) >= tolerance)), 1)]
    return leading.copy() if wide else np.linalg.qr(columns @ leading)[0]
