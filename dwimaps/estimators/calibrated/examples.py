"""Training examples: noisy voxels of simulated packs, as the user's scan would record them."""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, Vector
from dwimaps.estimators.calibrated.features import Features
from dwimaps.estimators.calibrated.protocol import weighted_shells
from dwimaps.estimators.posterior.packs import Pack, timed_rows
from dwimaps.estimators.samples import Chunk
from dwimaps.models.arrangement import Arrangement, BValueNodes

VOXELS_A_PACK = 48
# S0 varies over a brain, so the voxels' SNR runs from the scan's over this to the scan's times it.
SNR_SPREAD = 1.6


@dataclass(frozen=True, eq=False)
class VoxelSimulator:
    """How packs become voxels.

    Attributes:
        snr: of a baseline at the shortest TE.
        gain: (N,) what is left of the signal at each volume's TE.
        axis: of the fibres, or None for all directions.
        dispersion: its range in degrees.
    """

    acquisition: Acquisition
    snr: float
    gain: Array
    axis: Vector | None
    dispersion: tuple[float, float]

    def features_of(self, pack: Pack, random: np.random.Generator) -> Array:
        """(voxels, features). Each voxel has its own axis, dispersion and Rician noise."""
        axes = random.standard_normal((VOXELS_A_PACK, 3))
        if self.axis is not None:
            axes[:] = self.axis
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        dispersion = random.uniform(*self.dispersion, VOXELS_A_PACK)
        signal = voxel_signals(pack, self.acquisition, axes, dispersion) * self.gain
        sigma = SNR_SPREAD ** random.uniform(-1, 1, (VOXELS_A_PACK, 1)) / self.snr
        real, imaginary = sigma * random.standard_normal((2, *signal.shape))
        chunk = Chunk(np.hypot(signal + real, imaginary), None, self.acquisition)
        return Features(self.acquisition, weighted_shells(self.acquisition), self.axis)(chunk)


def weightings_of(acquisition: Acquisition) -> Array:
    """(W, 3) the rows of b in s/mm², δ and Δ in ms at which a pack must be simulated."""
    return timed_rows(acquisition[BValueNodes(acquisition).volumes])


def voxel_signals(pack: Pack, acquisition: Acquisition, axes: Array, dispersion: Array) -> Array:
    """(voxels, N) the signal of bundles of this pack around (voxels, 3) axes.

    The bundles fan out by the heat kernel on the sphere, whose root mean square angle is close to
    `dispersion` (voxels,) in degrees. That scales the term P_l by exp(−l(l + 1)σ²/4).
    """
    terms = pack.series.shape[1]
    degrees = 2 * np.arange(terms)
    blur = np.exp(-np.outer(np.radians(dispersion) ** 2, degrees * (degrees + 1) / 4))
    b_nodes = BValueNodes(acquisition)
    baselines = acquisition.baselines[b_nodes.volumes]
    series = np.zeros((len(axes), len(baselines), terms))
    series[:, baselines, 0], series[:, ~baselines] = 1, pack.series
    return b_nodes.signal(series, Arrangement(np.ones((len(axes), 1)), axes[:, None], blur))
