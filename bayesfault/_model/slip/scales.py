"""The hyperparameters of slip and of its data's noise, as one vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.settings import Hyperprior, LogNormal
from bayesfault._data.log_normal import centre_of
from bayesfault._model.slip.rupture import (
    AXIS_LOG_SD,
    CENTRE_SD,
    RUPTURE,
    RUPTURE_SIZE,
    typical_axes_km,
)
from bayesfault._model.slip.views import View


class ScaleLayout:
    """The rupture's hyperparameters, then log σ of each data set, then the logs of the rest."""

    def __init__(self, views: Sequence[View]) -> None:
        self.noise_names = list(dict.fromkeys(name for view in views for name in view.noise_names))
        self.sigma = slice(RUPTURE_SIZE, RUPTURE_SIZE + len(views))
        #: for each data set, where its σ and its `noise_names` are
        self.columns = [
            np.array(
                [
                    RUPTURE_SIZE + index,
                    *(self.sigma.stop + self.noise_names.index(name) for name in view.noise_names),
                ]
            )
            for index, view in enumerate(views)
        ]
        self.size = self.sigma.stop + len(self.noise_names)

    def vector(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """From values by their names in the posterior; `xp` is NumPy or PyTensor's like of it."""
        sigma = xp.log(values["sigma"]) + np.zeros(len(self.columns))
        pieces = [xp.log(values[name]) for name in RUPTURE[:4]]
        pieces += [values["rupture_centre"], values["mean_rake"] * np.pi / 180, sigma]
        pieces += [xp.log(values[name]) for name in self.noise_names]
        return xp.concatenate([xp.atleast_1d(piece) for piece in pieces])

    def values(self, scales: Array) -> dict[str, Any]:
        logs = np.append(scales[:4], scales[self.sigma.stop :])
        values = dict(zip([*RUPTURE[:4], *self.noise_names], np.exp(logs).tolist(), strict=True))
        return values | {
            "rupture_centre": scales[4:6],
            "mean_rake": float(np.degrees(scales[6])),
            "sigma": np.squeeze(np.exp(scales[self.sigma])),
        }

    def prior(self, priors: Mapping[str, Hyperprior]) -> tuple[Array, Array, Array]:
        """The vector's mean and precision, and which of it is free. The rake's prior is flat."""
        named = {0: priors["rho"], 3: priors["slip_correlation"]}
        named |= dict.fromkeys(range(self.size)[self.sigma], priors["sigma"])
        named |= dict(enumerate((priors[name] for name in self.noise_names), self.sigma.stop))
        mean, root, free = np.zeros(self.size), np.zeros((self.size,) * 2), np.ones(self.size, bool)
        for index, prior in named.items():
            mean[index], free[index] = np.log(centre_of(prior)), isinstance(prior, LogNormal)
            root[index, index] = 1 / prior.log_sd if isinstance(prior, LogNormal) else 0
        mean[1:3] = np.log(typical_axes_km(centre_of(priors["rho"])))
        root[[1, 2], [1, 2]], root[1:3, 0] = 1 / AXIS_LOG_SD, -1 / AXIS_LOG_SD
        root[[4, 5], [4, 5]] = 1 / CENTRE_SD
        return mean, root.T @ root, free
