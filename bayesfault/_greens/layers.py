"""A plane P or SH wave that rises into a stack of flat layers, with every reverberation.

Axes: x horizontal, along the wave's travel, y across it, and z down.
Spectra are ∫ u e^(−2πift) dt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bayesfault._arrays import Array


@dataclass(frozen=True, eq=False)
class Layers:
    """Layers from the top down. The last is a half-space; the first is water if its Vs is 0."""

    thickness_km: Array
    vp_km_s: Array
    vs_km_s: Array
    density_g_cm3: Array

    @classmethod
    def from_rows(cls, rows: ArrayLike) -> "Layers":
        """From rows of thickness, Vp, Vs and density."""
        return cls(*np.array(rows, dtype=float).T)

    @property
    def rows(self) -> tuple[tuple[float, ...], ...]:
        columns = [self.thickness_km, self.vp_km_s, self.vs_km_s, self.density_g_cm3]
        return tuple(map(tuple, np.transpose(columns).tolist()))

    @cached_property
    def top_km(self) -> Array:
        return np.append(0.0, np.cumsum(self.thickness_km[:-1]))

    @cached_property
    def bottom_km(self) -> Array:
        return np.append(self.top_km[1:], np.inf)

    @property
    def first_solid(self) -> int:
        return int(self.vs_km_s[0] == 0)

    @property
    def ground_km(self) -> float:
        """The depth of the sea floor, or 0."""
        return float(self.top_km[self.first_solid])

    @property
    def rigidity_pa(self) -> Array:
        return 1e9 * self.density_g_cm3 * self.vs_km_s**2

    def index(self, depth_km: Array | float) -> Array:
        """The solid layer at each depth. An interface belongs to the layer below it."""
        found = np.searchsorted(self.top_km, depth_km, side="right") - 1
        return np.maximum(found, self.first_solid)

    def under_water(self, depth_km: float) -> "Layers":
        """With water in place of the top `depth_km`: deeper interfaces stay where they are."""
        kept = self.bottom_km > depth_km
        thickness = self.bottom_km - np.maximum(self.top_km, depth_km)
        thickness[-1] = 0
        rows = np.column_stack([thickness, self.vp_km_s, self.vs_km_s, self.density_g_cm3])
        return Layers.from_rows([(depth_km, 1.5, 0.0, 1.02), *rows[kept]])

    def speed_km_s(self, phase: str) -> Array:
        return {"P": self.vp_km_s, "SH": self.vs_km_s}[phase]

    def vertical_time_s(
        self, ray_parameter_s_km: float, depth_km: float, phase: str = "P"
    ) -> float:
        """What a plane wave needs to rise from the top of the half-space to a depth in rock."""
        speed, slowness = self.speed_km_s(phase), np.zeros(len(self.vp_km_s))
        slowness[speed > 0] = np.sqrt(speed[speed > 0] ** -2 - ray_parameter_s_km**2)
        crossed = np.clip(depth_km - self.top_km, 0, self.bottom_km - self.top_km)
        return float(slowness[:-1] @ self.thickness_km[:-1] - slowness @ crossed)


#: The continental crust and uppermost mantle of ak135 (Kennett, Engdahl and Buland 1995).
DEFAULT_CRUST = Layers.from_rows(
    [(20.0, 5.8, 3.46, 2.449), (15.0, 6.5, 3.85, 2.7142), (0.0, 8.04, 4.48, 3.2976)]
)


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """The field in each layer as waves: P up, SV up, P down and SV down; or SH up and SH down.

    The incident wave has unit amplitude and reaches the top of the half-space at time 0.
    """

    layers: Layers
    frequency_hz: Array
    amplitude: Array  #: (layers, waves, frequencies) at the top of each layer; zero in water
    vertical_slowness: Array  #: (layers, waves) s/km
    #: (layers, 3, waves) in s/km: ex sx, ez sz and ex sz + ez sx; or for SH, sx, 0 and sz
    strain_weight: Array
    ground_motion: Array  #: (frequencies,) at the top of the solid: upward, or for SH along y

    def strain(self, layer: int, depth_km: Array) -> Array:
        """(depths, 3, frequencies) Σ A eᵀ M s in s/km, for unit Mxx, Mzz, Mxz or Mxy, 0, Myz."""
        upward = np.split(self.vertical_slowness[layer], 2)[0]
        delay = np.outer(depth_km - self.layers.top_km[layer], upward)
        rising = np.exp(-2j * np.pi * delay[..., None] * self.frequency_hz)
        waves = np.concatenate([rising, rising.conj()], axis=1) * self.amplitude[layer]
        return self.strain_weight[layer] @ waves


def plane_wave(layers: Layers, ray_parameter_s_km: float, frequency_hz: Array) -> PlaneWave:
    """Carry the two motions that the free surface allows downward, by Haskell's matrices."""
    p, omega, count = ray_parameter_s_km, 2 * np.pi * frequency_hz, len(layers.vp_km_s)
    # Rows: ux, uz and the tractions τxz, τzz over −iω.
    motion = np.zeros((len(omega), 4, 2), dtype=complex)
    motion[:, 0, 0] = motion[:, 1, 1] = 1
    if layers.first_solid:
        eta = np.sqrt(layers.vp_km_s[0] ** -2 - p**2)
        phase = omega * eta * layers.thickness_km[0]
        motion[:, 1, 1] = np.cos(phase)
        motion[:, 3, 1] = -1j * layers.density_g_cm3[0] * np.sin(phase) / eta
    ground = motion[:, 1].copy()
    waves = np.zeros((count, len(omega), 4, 2), dtype=complex)
    slowness, weight = np.zeros((count, 4)), np.zeros((count, 3, 4))
    for i in range(layers.first_solid, count):
        vp, vs, density = layers.vp_km_s[i], layers.vs_km_s[i], layers.density_g_cm3[i]
        speed, is_p = np.array([vp, vs, vp, vs]), np.array([True, False, True, False])
        sz = slowness[i] = np.sqrt(speed**-2 - p**2) * np.array([-1, -1, 1, 1])
        ex, ez = speed * np.where(is_p, p, sz), speed * np.where(is_p, sz, -p)
        xx, zz, xz = weight[i] = ex * p, ez * sz, ex * sz + ez * p
        normal_stress = density * (vp**2 * (xx + zz) - 2 * vs**2 * xx)
        to_motion = np.array([ex, ez, density * vs**2 * xz, normal_stress])
        waves[i] = np.linalg.inv(to_motion) @ motion
        crossing = np.exp(-1j * np.outer(omega, sz) * layers.thickness_km[i])
        motion = to_motion @ (crossing[..., None] * waves[i])
    # Nothing but the unit P wave rises through the half-space.
    blend = np.linalg.inv(waves[-1, :, :2])[..., 0]
    amplitude = np.einsum("lfwm,fm->lwf", waves, blend)
    upward = -np.sum(ground * blend, axis=1)
    return PlaneWave(layers, frequency_hz, amplitude, slowness, weight, upward)


def plane_sh_wave(layers: Layers, ray_parameter_s_km: float, frequency_hz: Array) -> PlaneWave:
    """Carry a unit motion of the ground downward. Water bears no shear: the sea floor is free."""
    p, omega, count = ray_parameter_s_km, 2 * np.pi * frequency_hz, len(layers.vs_km_s)
    # uy, and the traction τyz over −iω.
    motion, traction = np.ones(len(omega)), np.zeros(len(omega))
    waves = np.zeros((count, 2, len(omega)), dtype=complex)
    slowness, weight = np.zeros((count, 2)), np.zeros((count, 3, 2))
    for i in range(layers.first_solid, count):
        sz = slowness[i] = np.sqrt(layers.vs_km_s[i] ** -2 - p**2) * np.array([-1, 1])
        weight[i, 0], weight[i, 2] = p, sz
        impedance = layers.rigidity_pa[i] * sz
        waves[i] = (motion + traction / impedance[:, None]) / 2
        at_bottom = waves[i] * np.exp(-1j * np.outer(sz, omega) * layers.thickness_km[i])
        motion, traction = at_bottom.sum(axis=0), impedance @ at_bottom
    incident = waves[-1, 0]
    return PlaneWave(layers, frequency_hz, waves / incident, slowness, weight, 1 / incident)
