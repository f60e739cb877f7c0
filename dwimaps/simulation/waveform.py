"""Sampled gradient waveforms, such as oscillating gradients."""

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.b_tensors import LINEAR, shapes_and_axes
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import GYROMAGNETIC_RATIO, name_volumes
from dwimaps.core.notice import warning
from dwimaps.core.shells import LOW_B
from dwimaps.simulation.sequence import (
    MOST_MEASUREMENTS,
    STEPS_A_MEASUREMENT,
    Sequence,
    check_count,
)

_GAMMA = GYROMAGNETIC_RATIO * 1e-12  # rad/µm per ms and mT/m
_MOST_SAMPLES = 1_000_000
_LONGEST = 10_000.0  # ms
_UNBALANCED = 1e-2
_NEGLIGIBLE = 1e-6
_LOST_B = 1e-3


def sampled(samples: ArrayLike, step: float, notices: list[str]) -> Sequence:
    """Effective gradients in mT/m, each held for `step` ms: (M, K, 3), or a table (K, 3M)."""
    kicks = _GAMMA * step * _by_measurement(as_floats(samples, "acquisition.waveform"))
    duration = step * kicks.shape[1]
    if duration > _LONGEST:
        raise InputError(f"The waveform lasts {duration:g} ms. Give waveform_step in ms.")
    q = _dephasing(kicks)
    middle = q[:, :-1] - kicks / 2
    b_tensors = step * (middle.mT @ middle + kicks.mT @ kicks / 12)
    acquisition = _nearest_table(b_tensors, notices)

    # Runs of equal samples, such as the pause between two lobes, are one stretch each.
    changes = np.flatnonzero((kicks[:, 1:] != kicks[:, :-1]).any(axis=(0, 2))) + 1
    edges = step * np.concatenate([[0], changes, [kicks.shape[1]]])
    profiles, wave_vectors = _factor(np.add.reduceat(kicks, np.append(0, changes), axis=1))

    # Straight steps miss the share (dt² / 12) ∫q′² / ∫q² of b.
    weighted = ~acquisition.baselines
    roughness = np.sum(kicks[weighted] ** 2, axis=(1, 2)) / step
    resolving = np.sqrt(12 * _LOST_B * acquisition.bvals[weighted] / 1000 / roughness).min()
    return Sequence(
        acquisition=acquisition,
        edges=edges,
        profiles=profiles,
        terms=np.tile(np.arange(len(profiles)), (len(kicks), 1)),
        wave_vectors=wave_vectors,
        longest_steps=np.full(len(edges) - 1, min(resolving, duration / STEPS_A_MEASUREMENT)),
        diffusion_times=edges[-1:],
        echo_times=np.full(len(kicks), edges[-1]),
    )


def _by_measurement(samples: Array) -> Array:
    if samples.ndim == 2 and samples.size and samples.shape[1] % 3 == 0:
        samples = samples.reshape(len(samples), -1, 3).swapaxes(0, 1)
    if samples.ndim != 3 or samples.shape[2] != 3 or samples.shape[1] < 2 or not samples.size:
        raise InputError(
            "The waveform must have one row for each time sample, and three columns (x, y, z) for "
            f"each measurement, but its shape is {samples.shape}."
        )
    if not np.isfinite(samples).all():
        raise InputError("The waveform holds values that are not finite numbers. Correct them.")
    check_count(len(samples), MOST_MEASUREMENTS, "measurements")
    check_count(samples.shape[1], _MOST_SAMPLES, "time samples")
    return samples


def _dephasing(kicks: Array) -> Array:
    """(M, K + 1, 3) the gradient's area from each sample to the end, in rad/µm."""
    q = np.pad(np.cumsum(kicks[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1), (0, 0)))
    sizes = np.linalg.norm(q, axis=2)
    if (unbalanced := sizes[:, 0] > _UNBALANCED * sizes.max(axis=1)).any():
        raise InputError(
            f"The waveform of {name_volumes(unbalanced)} does not sum to zero, so it forms no "
            "echo. Give the effective gradient, whose sign flips at the refocusing pulse."
        )
    return q


def _nearest_table(b_tensors: Array, notices: list[str]) -> Acquisition:
    """Each b-tensor's trace, shape and axis. There is no δ or Δ."""
    values, vectors = np.linalg.eigh(b_tensors)
    bvals = 1000 * np.maximum(values.sum(axis=1), 0)
    if not LOW_B <= bvals.max() < 1e6:
        raise InputError(
            f"The waveform's largest b is {bvals.max():.3g} s/mm², but it must be from {LOW_B:g} "
            "to a million. Give the gradient in mT/m and waveform_step in ms."
        )
    weighted, shapes = bvals > 0, np.ones(len(bvals))
    axes = vectors[:, :, 2] * weighted[:, None]
    own_shapes, own_axes = shapes_and_axes(b_tensors[weighted])
    if np.isnan(own_shapes).any():
        notices.append(
            warning(
                "Some waveforms encode more than one direction, with no axis of symmetry. The "
                "scan's tables list only their b and main direction, so the models do not apply."
            )
        )
    else:
        shapes[weighted] = own_shapes
        axes[shapes != LINEAR] = own_axes[own_shapes != LINEAR]
    return Acquisition(bvals, axes, b_delta=shapes)


def _factor(areas: Array) -> tuple[Array, Array]:
    """The few profiles (B, S) that all (M, S, 3) waveforms combine, and their weights (M, B, 4)."""
    rows = areas.swapaxes(1, 2).reshape(-1, areas.shape[1])
    sizes = np.repeat(np.linalg.norm(areas, axis=(1, 2)), 3)[:, None]
    _, strengths, profiles = np.linalg.svd(rows / np.where(sizes, sizes, 1), full_matrices=False)
    profiles = profiles[strengths > _NEGLIGIBLE * strengths[0]]
    return profiles, np.pad(profiles @ areas, ((0, 0), (0, 0), (0, 1)))
