"""Slip across a cell's plane, as potency."""

import numpy as np

from bayesfault._arrays import Array, PullBack
from bayesfault._geometry.tensors import BASIS
from bayesfault._greens.pieces import kernel


def slip_tensors(normal: Array, axes: Array) -> tuple[Array, PullBack]:
    """(cells, 2, 5) the potency of unit slip in two directions across (cells, 3) normals.

    The directions are the first two rows of `axes`, turned the shortest way as the third turns to
    the normal. The pull-back gives a gradient by the normals, at right angles to them.
    """
    normal, axes = np.ascontiguousarray(normal), np.ascontiguousarray(axes)
    tensors = np.zeros((len(normal), 2, 5))
    _both_ways(normal, axes, tensors, np.zeros((0, 3)))

    def pull_back(by_tensors: Array) -> list[Array]:
        by_normal = np.zeros_like(normal)
        _both_ways(normal, axes, np.ascontiguousarray(by_tensors), by_normal)
        return [by_normal]

    return tensors, pull_back


@kernel
def _both_ways(normals: Array, axes: Array, tensors: Array, by_normals: Array) -> None:
    """Fills `tensors`; or, if `by_normals` has rows, takes them as a gradient and fills that."""
    n, slip, by_slip = np.empty(3), np.empty(3), np.empty(3)
    for cell in range(len(normals)):
        length = np.sqrt(normals[cell, 0] ** 2 + normals[cell, 1] ** 2 + normals[cell, 2] ** 2)
        for i in range(3):
            n[i] = normals[cell, i] / length
        scale = 1 / (1 + n[0] * axes[2, 0] + n[1] * axes[2, 1] + n[2] * axes[2, 2])
        for way in range(2):
            lean = scale * (n[0] * axes[way, 0] + n[1] * axes[way, 1] + n[2] * axes[way, 2])
            for i in range(3):
                slip[i], by_slip[i] = axes[way, i] - lean * (n[i] + axes[2, i]), 0.0
            for q in range(5):
                for i in range(3):
                    for j in range(3):
                        if len(by_normals):
                            by_slip[i] += tensors[cell, way, q] * BASIS[q, i, j] * n[j]
                            by_normals[cell, j] += tensors[cell, way, q] * BASIS[q, i, j] * slip[i]
                        else:
                            tensors[cell, way, q] += slip[i] * BASIS[q, i, j] * n[j]
            if len(by_normals):
                by_lean = 0.0
                for i in range(3):
                    by_lean -= scale * by_slip[i] * (n[i] + axes[2, i])
                for i in range(3):
                    turned = axes[way, i] - lean * axes[2, i]
                    by_normals[cell, i] += by_lean * turned - lean * by_slip[i]
        if len(by_normals):
            by = by_normals[cell]
            outward = by[0] * n[0] + by[1] * n[1] + by[2] * n[2]
            for i in range(3):
                by[i] = (by[i] - outward * n[i]) / length
