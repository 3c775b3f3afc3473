"""Coordinates of the surface that stay standard normal whatever its hyperparameters are."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayesfault._arrays import Array, PullBack, Symbolic
from bayesfault._backend.lazy import graph, numpy_op, pt
from bayesfault._data.gaussian import Gaussian
from bayesfault._model.hyperpriors import coordinates, standard_normal_log_density


def weights_and_log_det(
    from_data: Array, information: Array, precisions: Array, white: Array
) -> tuple[Array, PullBack]:
    """L⁻ᵀ (L⁻¹ `information` + `white`), then log det L; L Lᵀ = `from_data` + diag `precisions`."""
    factor, failed = lapack.dpotrf(from_data + np.diag(precisions), lower=1)
    inverse = np.nan * factor if failed else lapack.dtrtri(factor, lower=1)[0]
    centre = inverse @ information

    def pull_back(by_result: Array) -> list[Array]:
        by_white = inverse @ by_result[:-1]
        inner = -np.tril(np.outer(centre + white, by_white) + np.outer(by_white, centre))
        np.fill_diagonal(inner, (np.diag(inner) + by_result[-1]) / 2)
        return [np.sum(inner @ inverse * inverse, axis=0), by_white]

    return np.append((centre + white) @ inverse, -np.log(np.diag(inverse)).sum()), pull_back


def exactly_whitened(modes: Array, precisions: Symbolic, likelihood: Gaussian) -> Symbolic:
    """(K,) coefficients that are `modes` (K, K) times independent normals of these precisions."""
    from_data, information = (
        modes.T @ likelihood.precision @ modes,
        likelihood.information_vector @ modes,
    )
    # In NumPy, since Numba cannot keep the code of a factorisation on disk.
    solve = numpy_op.NumpyOp("whitening", partial(weights_and_log_det, from_data, information), 1)

    def log_density(white: Symbolic, precisions: Symbolic) -> Symbolic:
        solved = solve(precisions, white)
        jacobian = pt.log(precisions).sum() / 2 - solved[-1]
        return standard_normal_log_density(pt.sqrt(precisions) * solved[:-1]) + jacobian

    def draw(precisions: Array, rng: Any) -> Array:
        factor = np.linalg.cholesky(from_data + np.diag(precisions))
        weights = rng.normal(size=len(precisions)) / np.sqrt(precisions)
        return weights @ factor - np.linalg.solve(factor, information)

    white = coordinates("surface", "coefficient", [precisions], log_density, draw)
    return graph.as_model_data(modes) @ solve(precisions, white)[:-1]
