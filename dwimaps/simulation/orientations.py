"""Fibres that fan and cross, from one walk among parallel ones.

Turning a bundle turns its walkers' paths and changes nothing else. So each walker is given an
orientation of its own, drawn from the fibres' distribution, and its moments are turned by that.
Walkers stay independent, and their scatter remains the standard error. No water passes between
fibres of different orientations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dwimaps.core.arrays import Array

# Evenly spread axes have ⟨θ²⟩ = π − 2, which is 61.2°.
EVEN_DISPERSION = float(np.degrees(np.sqrt(np.pi - 2)))
LEAST_DISPERSION = 0.01

_TABLE_SIZE = 4096
_NEGLIGIBLE_EXPONENT = 30.0


@dataclass(frozen=True)
class Orientations:
    """Bundles, each spread about its axis with Watson's density, exp(κ cos²θ).

    Attributes:
        axes: unit vectors, in the frame of the gradients.
        shares: each bundle's share of the tissue. They sum to 1.
        dispersion: the root mean square of θ, in degrees.
    """

    axes: tuple[tuple[float, ...], ...] = ((0.0, 0.0, 1.0),)
    shares: tuple[float, ...] = (1.0,)
    dispersion: float = 0.0

    @property
    def parallel(self) -> bool:
        """Whether there is one bundle with no spread."""
        return len(self.axes) == 1 and self.dispersion == 0

    @cached_property
    def kappa(self) -> float:
        """Watson's concentration κ: infinite with no dispersion, and 0 for an even spread."""
        if self.dispersion == 0:
            return np.inf
        from scipy.optimize import brentq

        wanted = np.radians(self.dispersion) ** 2

        def excess(kappa: float) -> float:
            angles, chances = _watson_table(kappa)
            return float(chances @ angles**2 - wanted)

        # ⟨θ²⟩ tends to 1/κ, and stays under 2/κ.
        return float(brentq(excess, 0, 2 / wanted)) if excess(0) > 0 else 0.0

    @property
    def coherence(self) -> float:
        """p₂ √(Σᵢⱼ wᵢ wⱼ P₂(nᵢ·nⱼ)), where p₂ = ⟨P₂(cos θ)⟩ within a bundle."""
        within = 1.0
        if self.dispersion > 0:
            angles, chances = _watson_table(self.kappa)
            within = max(float(chances @ _legendre_2(np.cos(angles))), 0.0)
        if len(self.axes) == 1:
            return within
        axes, shares = np.array(self.axes), np.array(self.shares)
        return within * float(np.sqrt(np.clip(shares @ _legendre_2(axes @ axes.T) @ shares, 0, 1)))

    def to_world(self, moments: Array, random: np.random.Generator) -> Array:
        """(B, 3, walkers) moments of a walk along z, each walker's in a fibre of its own."""
        if self.parallel:
            return fibre_frame(self.axes[0]).T @ moments
        count = moments.shape[2]
        bundles = random.choice(len(self.axes), count, p=self.shares)
        rotations = np.array([fibre_frame(axis).T for axis in self.axes])[bundles]
        if self.dispersion > 0:
            rotations = rotations @ self._draw_tilts(count, random)
        return np.einsum("wij,bjw->biw", rotations, moments, order="C")

    def _draw_tilts(self, count: int, random: np.random.Generator) -> Array:
        """(count, 3, 3) the least rotations that take z to directions of Watson's density."""
        from scipy.spatial.transform import Rotation

        angles, chances = _watson_table(self.kappa)
        tilts = random.choice(angles, count, p=chances)
        azimuths = random.uniform(0, 2 * np.pi, count)
        hinges = np.column_stack([np.cos(azimuths), np.sin(azimuths), np.zeros(count)])
        return np.asarray(Rotation.from_rotvec(tilts[:, None] * hinges).as_matrix())


def _watson_table(kappa: float) -> tuple[Array, Array]:
    """Evenly spaced θ in radians, as far out as fibres reach, and the chance of each."""
    widest = np.arcsin(np.sqrt(_NEGLIGIBLE_EXPONENT / max(kappa, _NEGLIGIBLE_EXPONENT)))
    angles = widest * (np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE
    density = np.sin(angles) * np.exp(-kappa * np.sin(angles) ** 2)
    return angles, density / density.sum()


def _legendre_2(cosines: Array) -> Array:
    return 1.5 * cosines**2 - 0.5


def fibre_frame(axis: tuple[float, ...]) -> Array:
    """(3, 3) a bundle's own axes as rows, in world coordinates; the last is the fibres'."""
    along = np.array(axis)
    least_parallel = np.eye(3)[np.argmin(np.abs(along))]
    first = least_parallel - along * (least_parallel @ along)
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(along, first), along])
