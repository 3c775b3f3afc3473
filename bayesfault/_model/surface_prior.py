"""P(Γ): what carries z between the data, and where nothing slipped."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from bayesfault._arrays import Array, Symbolic
from bayesfault._backend.lazy import graph, pt
from bayesfault._config.settings import LogNormal
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.variables import Hyperprior, centres_of
from bayesfault._geometry.segment import Segment
from bayesfault._geometry.splines import Splines
from bayesfault._model.exact_whitening import exactly_whitened, symbolic_growths
from bayesfault._model.hyperpriors import coordinates, standard_normal_log_density
from bayesfault._model.prior import Prior
from bayesfault._model.slip.offset import NO_UNDULATION

_PLANE_MODES = 3
Values = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Whitening:
    """Roughly what the data say of the surface. It may choose coordinates, and nothing else."""

    likelihood: Gaussian
    values: Values  #: the hyperparameters near which the coordinates should be round
    #: whether the likelihood costs so much that a Cholesky factor at each step is cheap beside it
    costly: bool = False


class SurfacePrior(Prior, ABC):
    """P(Γ). Subclass it for a prior of your own, which serves the `Constrained` coupling."""

    #: hyperparameters of other parts that it holds, where the model has them
    fixes: Mapping[str, float] = {}

    @abstractmethod
    def coefficients(self, segment: Segment, hyperparameters: Values, whitening: Any) -> Symbolic:
        """Make its PyMC variables, and return the (K,) spline coefficients of z, in km.

        Those of a smooth z are near its values at `segment.splines.control_points_km`.
        `whitening.likelihood` is a `Gaussian` of roughly what the data say; it may be ignored.
        """


def _mean_square_of(
    splines: Splines, orders: tuple[int, int], stretch: Array | float = 1.0
) -> sparse.csr_array:
    """The quadratic form of the mean square of one derivative, of these orders in x and y."""
    axes = zip(splines.shape, splines.spacing_km * stretch, orders, strict=True)
    steps = [np.diff(np.eye(count), n, axis=0) / spacing**n for count, spacing, n in axes]
    difference = sparse.kron(*map(sparse.csr_array, steps), format="csr")
    return sparse.csr_array(difference.T @ difference / splines.size)


def mean_square(splines: Splines, order: int, stretch: Array | float = 1.0) -> sparse.csr_array:
    """The same for |∇ᵒʳᵈᵉʳ z|², with the two axes stretched."""
    terms = (
        comb(order, n) * _mean_square_of(splines, (n, order - n), stretch) for n in range(order + 1)
    )
    return sum(terms, sparse.csr_array((splines.size,) * 2))


class GaussianSurfacePrior(SurfacePrior):
    """The coefficients are a sum of fixed modes with independent normal weights; planes first."""

    #: how many of a segment's first modes the prior leaves all but free
    _free_modes = _PLANE_MODES

    def __init__(self, segment: Segment) -> None:
        self.splines, self._segments = segment.splines, segment.each

    @cached_property
    def _each(self) -> list[Self]:
        """The prior of each segment alone. They share the hyperparameters, and nothing else."""
        return [self] if len(self._segments) == 1 else [type(self)(own) for own in self._segments]

    @cached_property
    def _broad(self) -> sparse.csr_array:
        """The precision of a z of the order of the fault's length, with slopes of order one."""
        length_km = self.splines.extent_km.max()
        return mean_square(self.splines, 0) / length_km**2 + mean_square(self.splines, 1)

    def _modes_of(self, form: Any, metric: Any) -> tuple[Array, Array]:
        """The planes, then what is left made diagonal in both forms; and its values of `form`."""
        planes = self.splines.planes
        planes = planes @ linalg.inv(linalg.cholesky(planes.T @ self._broad @ planes))
        rest = linalg.qr(self._broad @ planes)[0][:, _PLANE_MODES:]
        values, vectors = linalg.eigh(rest.T @ form @ rest, rest.T @ metric @ rest)
        values[:3] = 0  # the quadratics, to rounding
        return np.hstack([planes, rest @ vectors]), values

    @property
    @abstractmethod
    def _spectrum(self) -> tuple[Array, ...]:
        """Of one segment: its (K, K) modes, and whatever gives their precisions."""

    @abstractmethod
    def _curved_precisions(self, values: Values, array: Callable[[Any], Any]) -> Symbolic:
        """(K − 3,) of one segment. `array` makes an array fit to be combined with `values`."""

    @cached_property
    def modes(self) -> Array:
        """(K, K), one in each column, segment by segment."""
        return linalg.block_diag(*(own._spectrum[0] for own in self._each))

    def _first_modes(self, count: int) -> Array:
        return np.concatenate([np.arange(own.size) < count for own in self.splines.each])

    @property
    def is_plane(self) -> Array:
        """(K,) for each mode."""
        return self._first_modes(_PLANE_MODES)

    @property
    def is_free(self) -> Array:
        """(K,) whether the prior leaves each mode all but free."""
        return self._first_modes(self._free_modes)

    @cached_property
    def weights_of(self) -> Array:
        """(K, K) takes coefficients to the weights of the modes."""
        return linalg.inv(self.modes)

    def precisions(self, values: Values, xp: Any = np, array: Any = np.asarray) -> Symbolic:
        """(K,) of the weights, at these hyperparameters."""
        pairs = (
            (np.ones(_PLANE_MODES), own._curved_precisions(values, array)) for own in self._each
        )
        return xp.concatenate([part for pair in pairs for part in pair])

    def symbolic_precisions(self, hyperparameters: Values) -> Symbolic:
        found = graph.as_model_data(np.ones(self.splines.size))
        for own, rows in zip(self._each, self.splines.slices, strict=True):
            curved = own._curved_precisions(hyperparameters, graph.as_model_data)
            found = found[graph.as_model_data(np.r_[rows][_PLANE_MODES:])].set(curved)
        return found

    def precision(self, values: Values) -> sparse.csr_array:
        """(K, K) of the coefficients."""
        return sparse.csr_array(self.weights_of.T * self.precisions(values) @ self.weights_of)

    @cached_property
    def unscaled_precision(self) -> sparse.csr_array:
        """The part of `precision` that no hyperparameter changes."""
        planes = self.weights_of[self.is_plane]
        return sparse.csr_array(planes.T @ planes)

    @cached_property
    def typical(self) -> dict[str, float]:
        return centres_of(self.hyperpriors())

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        return self.modes @ (rng.normal(size=self.splines.size) / np.sqrt(self.precisions(values)))

    def _aligned(self, share: Array, directions: Array, values: Values) -> Array:
        """Better directions, given the prior's `share` of the precision in each of these."""
        return directions

    def coefficients(self, segment: Segment, hyperparameters: Values, whitening: Any) -> Symbolic:
        growths = symbolic_growths(whitening.likelihood, hyperparameters)
        if whitening.costly:
            precisions = self.symbolic_precisions(hyperparameters)
            return exactly_whitened(self.modes, precisions, whitening.likelihood, growths)
        return self._in_fixed_directions(hyperparameters, whitening, growths)

    def _in_fixed_directions(
        self, hyperparameters: Values, whitening: Whitening, growths: Symbolic
    ) -> Symbolic:
        """Those in which the posterior precision is the identity at `whitening.values`.

        There the density has the slope that it has in exact coordinates, and so the same mode.
        """
        seen, prior = whitening.likelihood, self.precision(whitening.values).toarray()
        each = [seen, *(own.part for own in seen.scaled)]
        grown = (own.growth(whitening.values) * own.part.precision for own in seen.scaled)
        share, directions = linalg.eigh(prior, prior + sum(grown, seen.precision).toarray())
        directions = self._aligned(share, directions, whitening.values)
        diagonals = [np.sum(directions * (own.precision @ directions), axis=0) for own in each]
        from_data, information = (
            graph.as_model_data(rows[0])
            + sum(growths[k] * graph.as_model_data(own) for k, own in enumerate(rows[1:]))
            for rows in (
                np.clip(diagonals, 0, None),
                [g.information_vector @ directions for g in each],
            )
        )
        to_weights = self.weights_of @ directions
        weights_of, precisions = (
            graph.as_model_data(to_weights),
            self.symbolic_precisions(hyperparameters),
        )
        variance = 1 / (from_data + graph.as_model_data(to_weights.T**2) @ precisions)
        centre, spread = information * variance, pt.sqrt(variance)

        def log_density(white: Any, centre: Any, spread: Any, precisions: Any) -> Symbolic:
            standard = pt.sqrt(precisions) * (weights_of @ (centre + spread * white))
            jacobian = pt.sum(pt.log(spread) + pt.log(precisions) / 2)
            return standard_normal_log_density(standard) + jacobian

        def draw(centre: Array, spread: Array, precisions: Array, rng: Any) -> Array:
            weights = rng.normal(size=len(centre)) / np.sqrt(precisions)
            return (np.linalg.solve(to_weights, weights) - centre) / spread

        parameters = [centre, spread, precisions]
        white = coordinates("surface", "coefficient", parameters, log_density, draw)
        return graph.as_model_data(directions) @ (centre + spread * white)


class BentPlane(GaussianSurfacePrior):
    """A plane, plus a bend whose curvature has the correlation length `bend_length` (km).

    `strike_bend` and `dip_bend` (degrees) are how far the surface turns from its mean plane along
    x and along y, root mean square. Weak data return the plane with a wide band.
    """

    def hyperpriors(self) -> dict[str, Hyperprior]:
        side_km, bend = np.sqrt(np.prod(self.splines.extent_km)), LogNormal(median=5, log_sd=1)
        length = LogNormal(median=side_km / 2, log_sd=1)
        return {"strike_bend": bend, "dip_bend": bend, "bend_length": length}

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """The modes; each curved one's squared wavenumber, and its two mean square slopes."""
        # Stretched so that a long, narrow fault has room to bend down its dip too.
        extent_km = self.splines.extent_km
        stretch = (extent_km[::-1] / extent_km) ** 0.25
        second, third = (mean_square(self.splines, order, stretch) for order in (2, 3))
        modes, wavenumber_squared = self._modes_of(third, second)
        slopes = [_mean_square_of(self.splines, orders) for orders in ((1, 0), (0, 1))]
        curved = modes[:, _PLANE_MODES:]
        quadratics = curved[:, :3]  # any mixture of x², xy and y², until they are told apart
        quadratics[:] = quadratics @ linalg.eigh(quadratics.T @ slopes[0] @ quadratics)[1]
        squares = np.array([np.sum(curved * (form @ curved), axis=0) for form in slopes])
        return modes, wavenumber_squared, squares

    def _curved_precisions(self, values: Values, array: Callable[[Any], Any]) -> Symbolic:
        _, wavenumber_squared, slope_squares = self._spectrum
        stiffness = 1 + values["bend_length"] ** 2 * array(wavenumber_squared)
        # A mode must suit both sizes, each as far as its slopes lie in that direction.
        return stiffness * sum(
            array(square / slope_squares.sum(axis=0))
            * (array(square) / stiffness).sum()
            / (values[name] * np.pi / 180) ** 2
            for name, square in zip(("strike_bend", "dip_bend"), slope_squares, strict=True)
        )

    def _aligned(self, share: Array, directions: Array, values: Values) -> Array:
        """Directions of a like share are any mixture of bends along strike and down dip. Those are
        parted, or the chains could change one size only along with the other."""
        stiffer = self.precisions({**values, "dip_bend": values["dip_bend"] / 2})
        contrast, group = stiffer - self.precisions(values), np.digitize(share, [0.03, 0.2, 0.6])
        directions = directions.copy()
        for alike in (group == number for number in np.unique(group[group > 0])):
            weights = self.weights_of @ directions[:, alike] / np.sqrt(share[alike])
            directions[:, alike] @= linalg.eigh(weights.T * contrast @ weights)[1]
        return directions


class Plane(BentPlane):
    """A flat fault, to compare with. It keeps a bend too slight to matter, to stay proper."""

    fixes = NO_UNDULATION

    def hyperpriors(self) -> dict[str, Hyperprior]:
        return {}

    @cached_property
    def _flat(self) -> Array:
        values = centres_of(super().hyperpriors()) | {"strike_bend": 1e-3, "dip_bend": 1e-3}
        return super()._curved_precisions(values, np.asarray)

    def _curved_precisions(self, values: Values, array: Callable[[Any], Any]) -> Symbolic:
        return array(self._flat)

    def _aligned(self, share: Array, directions: Array, values: Values) -> Array:
        return directions


class ThirdDifference(GaussianSurfacePrior):
    """exp(−∫ |∇³z|² dx dy / 2τ²), for a `roughness` τ in km⁻¹. It leaves quadratics all but free.

    With `off_at_kappa`, τ is so large that at that κ the prior only fills what no datum touches.
    """

    _free_modes = 6

    def __init__(self, segment: Segment, off_at_kappa: float | None = None) -> None:
        super().__init__(segment)
        self.off_at_kappa = off_at_kappa

    def hyperpriors(self) -> dict[str, Hyperprior]:
        if self.off_at_kappa is not None:  # a millionth of the energy at the knots' scale
            off = 1e3 / np.prod(self.splines.spacing_km) / np.sqrt(self.off_at_kappa)
            return {"roughness": float(off)}
        # The surface departs from a quadratic by slopes of 0.1, about 6°.
        typical = 0.1 / np.sqrt(max(np.sum(1 / own._spectrum[1][3:]) for own in self._each))
        return {"roughness": LogNormal(median=typical, log_sd=1.5)}

    @cached_property
    def rough(self) -> sparse.csr_array:
        """The quadratic form of ∫ |∇³z|² dx dy."""
        forms = (
            mean_square(own, 3) * own.size * np.prod(own.spacing_km) for own in self.splines.each
        )
        return sparse.block_diag(list(forms), "csr")

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return self._modes_of(self.rough, self._broad)

    @cached_property
    def weights_of(self) -> Array:
        return self.modes.T @ self.unscaled_precision

    @cached_property
    def unscaled_precision(self) -> sparse.csr_array:
        return sparse.block_diag([own._broad for own in self._each], "csr")

    def _curved_precisions(self, values: Values, array: Callable[[Any], Any]) -> Symbolic:
        return 1 + array(self._spectrum[1]) / values["roughness"] ** 2

    def precision(self, values: Values) -> sparse.csr_array:
        return self.rough / values["roughness"] ** 2 + self.unscaled_precision
