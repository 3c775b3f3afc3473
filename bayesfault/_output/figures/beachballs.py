"""Focal mechanisms as outlines: the lower hemisphere, in equal-area projection."""

import numpy as np

from bayesfault._arrays import Array

_RADIUS, _AZIMUTH = np.meshgrid(np.linspace(0, 1, 13), np.linspace(0, 2 * np.pi, 49))
_EAST, _NORTH = _RADIUS * np.sin(_AZIMUTH), _RADIUS * np.cos(_AZIMUTH)
_SPREAD = np.sqrt(2 - _RADIUS**2)
_RAYS = np.stack([_EAST * _SPREAD, _NORTH * _SPREAD, _RADIUS**2 - 1], axis=-1)
#: (n, 2) the unit circle.
RIM = np.column_stack([_EAST[:, -1], _NORTH[:, -1]])


def compressional_parts(tensor: Array) -> list[Array]:
    """(n, 2) polygons in the unit disc, east and north, of an east-north-up (3, 3) tensor.

    A hole continues its polygon's outline in the other sense, so they are to be filled, not drawn.
    """
    from contourpy import contour_generator

    radiation = np.sum(_RAYS @ tensor * _RAYS, axis=-1)
    generator = contour_generator(_EAST, _NORTH, radiation, fill_type="OuterOffset")
    return [np.asarray(part) for part in generator.filled(0, np.inf)[0] if part is not None]


def spaced(points: Array, priority: Array, distance: float, most: int) -> list[int]:
    """The rows of the foremost (n, 2) points that lie at least `distance` from one another."""
    remaining, chosen = np.argsort(-priority, kind="stable"), list[int]()
    while len(remaining) and len(chosen) < most:
        chosen.append(int(remaining[0]))
        apart = np.linalg.norm(points[remaining] - points[remaining[0]], axis=1)
        remaining = remaining[apart >= distance]
    return chosen
