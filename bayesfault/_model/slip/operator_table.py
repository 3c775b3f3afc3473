"""H as a function of each cell's elevation, at the three levels of geometry feedback.

A cell's columns of H depend on its own z alone, so one table per cell serves every surface. The
cell keeps the tilt and area that it has on the surface Γ̂ about which the table is made.
"""

from typing import Literal

import numpy as np

from bayesfault._arrays import Array, PullBack
from bayesfault._geometry.cells import Cells
from bayesfault._greens.pieces import kernel
from bayesfault._model.slip.views import Greens

Feedback = Literal["frozen", "linearised", "exact"]

# Nodes lie at z = ẑ + step · sinh(_STRETCH · k) / _STRETCH for |k| ≤ _SIDE_NODES: dense where the
# data hold the cell, and out to 20 steps for cells that they leave free.
_SIDE_NODES = 7
_STRETCH = 0.4
_STEP_SHARE = 0.15
_LEAST_STEEPNESS = 0.15  # a curved surface may dip where its reference plane does not
#: How many more steps a trace is blurred by, far outside the rupture.
_BLUR_OUTSIDE = 8
_DIFFERENCE_STEPS = 0.05


def table_step_km(cells: Cells, envelope: Array) -> Array:
    """(cells,) a small share of the z over which H changes.

    That is the depth; or near the ground, the z that moves the trace by a cell. The spline
    blurs H over a step, which keeps the likelihood smooth where the trace crosses a point.
    Where the slip's `envelope` falls from one to zero the blur grows, or the trace would cling to
    any point whose noise a little slip beside it could fit.
    """
    steepness = np.hypot(cells.axes[..., 1, 2], _LEAST_STEEPNESS)
    side_km = np.concatenate([np.full(len(own), own.spacing_km.mean()) for own in cells.each])
    blur = 1 + _BLUR_OUTSIDE * (1 - envelope) ** 4
    return _STEP_SHARE * np.hypot(cells.centre_km[:, 2], steepness * side_km * blur)


class OperatorTable:
    """`operator(cells, layering)`, of shape (rows, cells, 5), for cells moved along z.

    `exact` is a cubic spline on the nodes. In the last interval it levels off smoothly, so H
    stays bounded and differentiable however far a cell strays. H is linear in the layering, and a
    change in that acts as it would on the unmoved cells.
    """

    def __init__(
        self, operator: Greens, cells: Cells, layering: float, feedback: Feedback, step_km: Array
    ) -> None:
        self.feedback, self.z_km, self.step_km = feedback, cells.z_km, step_km

        def at(steps: float, layering: float = layering) -> Array:
            moved = cells.lifted(cells.z_km + steps * step_km, cells.slope)
            return operator(moved, layering).transpose(1, 2, 0)

        self._layering = layering
        self._by_layering = np.ascontiguousarray(at(0, 1) - at(0, 0), dtype=np.float32)
        if feedback == "frozen":
            layers = np.array([at(0)])
        elif feedback == "linearised":
            change = at(_DIFFERENCE_STEPS) - at(-_DIFFERENCE_STEPS)
            layers = np.array([at(0), change / (2 * _DIFFERENCE_STEPS)])
        elif feedback == "exact":
            nodes = np.arange(-_SIDE_NODES, _SIDE_NODES + 1)
            values = np.array([at(steps) for steps in np.sinh(_STRETCH * nodes) / _STRETCH])
            layers = np.tensordot(_spline_filter(len(nodes)), values, axes=1)
        else:
            raise ValueError(f"feedback is {feedback!r}; choose frozen, linearised or exact")
        #: (cells, layers, 5, rows). Single precision halves the memory traffic of a gradient.
        self.layers = np.ascontiguousarray(layers.transpose(1, 0, 2, 3), dtype=np.float32)

    def _node(self, z_km: Array) -> Array:
        return np.arcsinh(_STRETCH * (z_km - self.z_km) / self.step_km) / _STRETCH

    def beyond(self, z_km: Array) -> Array:
        """(cells,) true where an `exact` table no longer follows the cell."""
        return (np.abs(self._node(z_km)) > _SIDE_NODES - 1) & (self.feedback == "exact")

    def weights(self, z_km: Array) -> tuple[Array, Array, Array]:
        """Each cell's first layer, the weights (cells, w) from there on, and their slopes by z."""
        first, one = np.zeros(len(z_km), dtype=np.int64), np.ones((len(z_km), 1))
        if self.feedback == "frozen":
            return first, one, 0 * one
        if self.feedback == "linearised":
            steps = (z_km - self.z_km) / self.step_km
            return first, np.column_stack([one, steps]), np.outer(1 / self.step_km, [0, 1])
        return _spline_weights(self._node(z_km), self.step_km)

    def matrices(self, z_km: Array, layering: Array) -> tuple[Array, Array]:
        """H and ∂H/∂z, each (rows, cells, 5)."""
        first, weights, slopes = self.weights(z_km)
        used = first[:, None] + np.arange(weights.shape[1])
        layers = self.layers[np.arange(len(first))[:, None], used]
        matrix, by_z = np.einsum("cwqr,kcw->krcq", layers, [weights, slopes], optimize=True)
        return matrix + (layering - self._layering) * self._by_layering.transpose(2, 0, 1), by_z

    def response(self, z_km: Array, layering: Array, tensors: Array) -> tuple[Array, PullBack]:
        """(4, cells, rows) the response to (cells, 4, 5) tensors, and its pull-back by all three.

        Both are in single precision, since reading the table is most of their cost.
        """
        first, weights, slopes = self.weights(z_km)
        weights, slopes = (_of_four_layers(own) for own in (weights, slopes))
        table = (
            self.layers,
            first,
            weights,
            self._by_layering,
            np.float32(layering - self._layering),
        )
        single = tensors.astype(np.float32)

        def pull_back(by_response: Array) -> list[Array]:
            return list(_products(*table, slopes, single, by_response))

        return _response(*table, single), pull_back


# The four uniform cubic B-splines on an interval, by rising powers of the position in it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _spline_filter(count: int) -> Array:
    """(count + 2, count) from values at the nodes to B-spline weights, as 1 − δ²/6 + δ⁴/36.

    The filter is short on purpose. An interpolating spline would carry the spike of a cell that
    reaches the ground to every other node.
    """
    rows, matrix = np.arange(count + 2), np.zeros((count + 2, count))
    for offset, tap in enumerate(np.array([1, -10, 54, -10, 1]) / 36, start=-3):
        matrix[rows, np.clip(rows + offset, 0, count - 1)] += tap
    return matrix


@kernel
def _spline_weights(node: Array, step_km: Array) -> tuple[Array, Array, Array]:
    first = np.empty(len(node), np.int64)
    weights, slopes = np.empty((len(node), 4)), np.empty((len(node), 4))
    for cell in range(len(node)):
        inside = min(max(node[cell], 1 - _SIDE_NODES), _SIDE_NODES - 1)
        excess = np.tanh(node[cell] - inside)
        rate = (1 - excess**2) / (step_km[cell] * np.cosh(_STRETCH * node[cell]))
        position = inside + excess + _SIDE_NODES
        first[cell] = min(max(int(position), 0), 2 * _SIDE_NODES - 1)
        t = position - first[cell]
        for layer in range(4):
            a, b, c, d = _CUBIC[0, layer], _CUBIC[1, layer], _CUBIC[2, layer], _CUBIC[3, layer]
            weights[cell, layer] = a + t * (b + t * (c + t * d))
            slopes[cell, layer] = rate * (b + t * (2 * c + 3 * t * d))
    return first, weights, slopes


def _of_four_layers(weights: Array) -> Array:
    padded = np.zeros((len(weights), 4), np.float32)
    padded[:, : weights.shape[1]] = weights
    return padded


@kernel
def _blend(layers: Array, weights: Array, extra: Array, share: float, out: Array) -> None:
    """One cell's (5 · rows,) matrix, from its layers onward. Those past the last have no weight."""
    last, w0, w1, w2, w3 = len(layers) - 1, weights[0], weights[1], weights[2], weights[3]
    a, b = layers[0].ravel(), layers[min(1, last)].ravel()
    c, d = layers[min(2, last)].ravel(), layers[min(3, last)].ravel()
    for at in range(len(out)):
        out[at] = w0 * a[at] + w1 * b[at] + w2 * c[at] + w3 * d[at] + share * extra[at]


@kernel
def _combine(weights: Array, vectors: Array, out: Array) -> None:
    """`out` (rows,) is `weights` (5,) times `vectors` (5, rows)."""
    # By indices, since arrays that are unpacked are not compiled to vector instructions.
    a, b, c, d, e = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    p, q, r, s, t = weights[0], weights[1], weights[2], weights[3], weights[4]
    for row in range(len(out)):
        out[row] = p * a[row] + q * b[row] + r * c[row] + s * d[row] + t * e[row]


@kernel
def _response(
    layers: Array, first: Array, weights: Array, by_layering: Array, share: float, tensors: Array
) -> Array:
    cells, _, _, rows = layers.shape
    out, matrix = np.empty((4, cells, rows), np.float32), np.empty((5, rows), np.float32)
    for cell in range(cells):
        own, extra = layers[cell, first[cell] :], by_layering[cell].ravel()
        _blend(own, weights[cell], extra, share, matrix.ravel())
        for field in range(4):
            _combine(tensors[cell, field], matrix, out[field, cell])
    return out


@kernel
def _products(
    layers: Array,
    first: Array,
    weights: Array,
    by_layering: Array,
    share: float,
    slopes: Array,
    tensors: Array,
    adjoint: Array,
) -> tuple[Array, float, Array]:
    """The gradients by z, by the layering and by the tensors, from that by the response."""
    cells, _, _, rows = layers.shape
    by_z, by_share, by_tensors = np.zeros(cells), 0.0, np.empty(tensors.shape)
    matrix, change = np.empty((5, rows), np.float32), np.empty((5, rows), np.float32)
    for cell in range(cells):
        own, extra = layers[cell, first[cell] :], by_layering[cell].ravel()
        _blend(own, weights[cell], extra, share, matrix.ravel())
        _blend(own, slopes[cell], extra, np.float32(0), change.ravel())
        a, b, c, d = adjoint[0, cell], adjoint[1, cell], adjoint[2, cell], adjoint[3, cell]
        for k in range(5):
            here, by_height, layered = matrix[k], change[k], by_layering[cell, k]
            p, q = tensors[cell, 0, k], tensors[cell, 1, k]
            r, s = tensors[cell, 2, k], tensors[cell, 3, k]
            by_p = by_q = by_r = by_s = moved = softened = np.float32(0)
            for row in range(rows):
                by_entry = p * a[row] + q * b[row] + r * c[row] + s * d[row]
                moved += by_entry * by_height[row]
                softened += by_entry * layered[row]
                by_p += a[row] * here[row]
                by_q += b[row] * here[row]
                by_r += c[row] * here[row]
                by_s += d[row] * here[row]
            by_tensors[cell, 0, k], by_tensors[cell, 1, k] = by_p, by_q
            by_tensors[cell, 2, k], by_tensors[cell, 3, k] = by_r, by_s
            by_z[cell] += moved
            by_share += float(softened)
    return by_z, by_share, by_tensors
