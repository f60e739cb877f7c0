"""What a model needs from a scan, and what a scan lacks of that."""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.acquisition import (
    Acquisition,
    encoding_shapes,
    has_timing,
    pulse_timings,
    timing_fault,
)
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import SPHERICAL
from dwimaps.core.shells import cluster_b
from dwimaps.numerics.monomials import monomials

_RANK_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Requirements:
    """The least that an acquisition must hold.

    Attributes:
        b_values: distinct b-values, of which the baseline is one.
        tensor_rank: 2 where the directions must determine a tensor, and 4 a kurtosis tensor.
        diffusion_times: distinct Δ; 1 or more means that the pulse timing must be known.
        shapes: distinct shapes of b-tensor.
    """

    b_values: int = 2
    tensor_rank: int = 0
    diffusion_times: int = 0
    shapes: int = 1

    def __str__(self) -> str:
        parts = [f"{self.b_values} b-values (the baseline is one)"]
        if self.tensor_rank:
            parts.append(f"{_direction_count(self.tensor_rank)} directions")
        if self.diffusion_times:
            several = f", with {self.diffusion_times} or more Δ" if self.diffusion_times > 1 else ""
            parts.append(f"δ and Δ{several}")
        if self.shapes > 1:
            parts.append(f"b-tensors of {self.shapes} shapes")
        return "; ".join(parts)

    def unmet(self, acquisition: Acquisition, direction_is_fixed: bool = False) -> str | None:
        """What is missing, as a phrase that follows the model's name; None if nothing is."""
        if self.shapes > max(len(encoding_shapes(acquisition)), 1):
            return (
                f"needs b-tensors of {self.shapes} shapes, such as linear and spherical, and this "
                "scan has one (see --bshape, and in a study --join-runs)"
            )
        if self.tensor_rank and acquisition.bvecs is None:
            return "needs gradient directions, and this scan has none (no bvec, or only zeros)"
        if (found := b_value_count(acquisition)) < self.b_values:
            return (
                f"needs {self.b_values} distinct b-values, counting the baseline, and this scan "
                f"has {found} (too few shells)"
            )
        if self.tensor_rank and not direction_is_fixed and not spans(acquisition, self.tensor_rank):
            return (
                f"needs {_direction_count(self.tensor_rank)} gradient directions spread over the "
                f"sphere, and this scan's {_describe_directions(acquisition)}"
            )
        if self.diffusion_times and (fault := timing_fault(acquisition)):
            return (
                f"needs the pulse timing, which is unusable. {fault} --small-delta and "
                "--big-delta override it, in ms"
            )
        if self.diffusion_times and not has_timing(acquisition):
            return "needs the pulse timing: give --small-delta and --big-delta, in ms"
        found = len(np.unique(pulse_timings(acquisition)[:, 1]))
        if found < self.diffusion_times:
            return f"needs {self.diffusion_times} diffusion times Δ, and this scan has {found}"
        return None


def b_value_count(acquisition: Acquisition) -> int:
    """How many distinct b-values there are, with all baselines as one."""
    return int(b_value_counts(acquisition, np.ones((1, len(acquisition)), bool))[0])


def b_value_counts(acquisition: Acquisition, present: Array) -> Array:
    """(voxels,) `b_value_count` among the (voxels, N) volumes that are present."""
    labels = np.full(len(acquisition), -1)
    labels[~acquisition.baselines] = cluster_b(acquisition.bvals[~acquisition.baselines])
    counts = np.zeros(len(present), int)
    for label in np.unique(labels):
        counts += present[:, labels == label].any(axis=1)
    return counts


def spans(acquisition: Acquisition, rank: int) -> bool:
    """Whether the weighted directions determine a symmetric tensor of this rank."""
    if acquisition.bvecs is None:
        return False
    design = monomials(_weighted_directions(acquisition), rank)
    if len(design) < design.shape[1]:
        return False
    strengths = np.linalg.svd(design, compute_uv=False)
    return bool(strengths[-1] > _RANK_TOLERANCE * strengths[0])


def plane_normal(acquisition: Acquisition) -> Array | None:
    """(3,) the normal of the plane that all weighted directions lie in, if there is just one."""
    if acquisition.bvecs is None:
        return None
    directions = _weighted_directions(acquisition)
    spread, axes = np.linalg.eigh(directions.T @ directions)
    normal = axes[:, 0] * np.sign(axes[np.abs(axes[:, 0]).argmax(), 0])
    return normal if spread[0] < _RANK_TOLERANCE * spread[2] < spread[1] else None


def _weighted_directions(acquisition: Acquisition) -> Array:
    assert acquisition.bvecs is not None
    return acquisition.bvecs[~acquisition.baselines & (acquisition.b_delta != SPHERICAL)]


def _direction_count(rank: int) -> int:
    return (rank + 1) * (rank + 2) // 2


def _describe_directions(acquisition: Acquisition) -> str:
    if plane_normal(acquisition) is not None:
        return "all lie in one plane"
    distinct = np.unique(np.round(monomials(_weighted_directions(acquisition), 2), 3) + 0, axis=0)
    return f"{len(distinct)} are too few or too alike"
