"""Hyperparameters to start from, for data that no fit has yet seen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import State
from bayesfault._errors import InputError
from bayesfault._geometry.cells import Cells
from bayesfault._model.slip.axes import slip_tensors
from bayesfault._model.slip.marginal import SlipMarginal
from bayesfault._model.slip.offset import Offset
from bayesfault._model.slip.operator_table import Feedback
from bayesfault._model.slip.prior import SlipPrior
from bayesfault._model.slip.rupture import RUPTURE_SIZE, rupture_values
from bayesfault._model.slip.views import View, moment_view, view_of

_SMOOTH_MODES = 30


def first_values(views: Sequence[View], cells: Cells, centres: Mapping[str, Any]) -> dict[str, Any]:
    """The rupture that smooth slip on `cells` shows, under the noise of the priors' `centres`."""
    prior = SlipPrior(cells, np.zeros(RUPTURE_SIZE * len(cells.each)))
    tensors = np.concatenate([slip_tensors(own.normal, own.axes)[0] for own in cells.each])
    cosines = [own.cosines[0][:, :_SMOOTH_MODES] for own, *_ in prior.each]
    smooth = linalg.block_diag(*(own / np.sqrt(2 + np.arange(own.shape[1])) for own in cosines))
    designs, observed, sigmas = [], [], []
    for view in views:
        sigma = view.inversion[1].sigma if view.inversion else centres["sigma"]
        sizes = {**centres, "sigma": sigma}
        sigmas.append(sigma)
        variance = sum(sizes[name] ** 2 * own for name, own in view.variances.items())
        variance += sum(sizes[k] ** 2 * np.sum(own**2, axis=0) for k, own in view.patterns.items())
        matrix = view.operator(cells, centres["layering"])
        design = np.einsum("rcq,caq,cm->rma", matrix, tensors, smooth, optimize=True)
        drifted = 0.0 if view.drift is None else view.drift @ cells.z_km
        designs.append(design.reshape(len(design), -1) / np.sqrt(variance)[:, None])
        observed.append((view.observed - drifted) / np.sqrt(variance))
    left, values, right = linalg.svd(np.concatenate(designs), full_matrices=False)
    if not values[0] > 0:
        raise InputError("no data depend on the grid's cells. Does the grid lie above the ground?")
    along = np.concatenate(observed) @ left
    variance = 1 + np.outer(np.geomspace(1e-3, 1e2, 30), values) ** 2
    best = variance[np.argmin(np.sum(np.log(variance) + along**2 / variance, axis=1))]
    slip_m = smooth @ ((along * (1 - 1 / best) / (values + 1e-300)) @ right).reshape(-1, 2)
    rupture = np.concatenate([own.rupture_like(slip_m[rows]) for own, rows, _ in prior.each])
    return rupture_values(rupture) | {"sigma": np.squeeze(sigmas)}


def first_marginal(
    data: Datasets, about: State, feedback: Feedback = "exact", stride: float = 1.0
) -> SlipMarginal:
    """About a surface whose `values` are only the centres of the priors."""
    cells = about.cells
    views = [view_of(own, cells) for own in data.linear]
    values = dict(about.values) | first_values(views, cells, about.values)
    views += [] if data.record is None else [moment_view(data.record, data)]
    offset = Offset.of(about.segment, data)
    return SlipMarginal(views, offset, replace(about, values=values), feedback, stride)
