"""Checking and tidying the numbers of a gradient table, however they arrived."""

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError, one_of
from dwimaps.core.shells import LOW_B, find_baselines

GYROMAGNETIC_RATIO = 2.6752218744e8  # rad/s/T, of the proton

SI_B = 1e6  # s/m² in one s/mm²
_ZERO_LENGTH = 1e-6
_LENGTH_TOLERANCE = 0.05
_LONGEST_TIME = {"small_delta": 1000.0, "big_delta": 5000.0, "echo_time": 5000.0}
_SHORTEST_TIME = {"small_delta": 0.0, "big_delta": 0.5, "echo_time": 0.5}


def name_volumes(chosen: Array) -> str:
    """Such as "volumes 3, 7 (counting from 0)", for a message."""
    indices = np.flatnonzero(chosen)
    listed = ", ".join(map(str, indices[:8])) + (", …" if len(indices) > 8 else "")
    return f"volume{'s' if len(indices) > 1 else ''} {listed} (counting from 0)"


def clean_bvals(values: ArrayLike, notices: list[str]) -> Array:
    """(N,) b-values in s/mm²."""
    bvals = np.atleast_1d(as_floats(values, "The b-values").squeeze())
    if bvals.ndim != 1 or not bvals.size:
        raise InputError(
            f"The b-values must be one number a volume, but their shape is {bvals.shape}. "
            "Are the b-values and the vectors swapped?"
        )
    invalid = ~np.isfinite(bvals) | (bvals < 0)
    if invalid.any():
        raise InputError(f"b is negative or not a number in {name_volumes(invalid)}. Correct it.")
    if bvals.max() >= SI_B:
        notices.append(f"The largest b is {bvals.max():.4g}, so b was read as s/m².")
        return bvals / SI_B
    if 0 < bvals.max() < LOW_B:
        raise InputError(
            f"The largest b is {bvals.max():g}, which looks like ms/µm². "
            "Give b in s/mm²: multiply the values by 1000."
        )
    return bvals


def clean_bvecs(
    values: ArrayLike | None, bvals: Array, bvec_length: str | None, notices: list[str]
) -> tuple[Array, Array | None]:
    """The b-values, and (N, 3) unit or zero vectors; None for a trace-weighted series."""
    if bvec_length is not None:
        one_of("--bvec-length", bvec_length, ["normalize", "scale-b"])
    if values is None:
        return bvals, None
    bvecs = _one_row_a_volume(as_floats(values, "The gradient vectors"), len(bvals))
    missing = ~np.isfinite(bvecs).all(axis=1)
    bvecs[missing] = 0
    if (missing & (bvals > LOW_B)).any():
        raise InputError(
            f"The vector of {name_volumes(missing & (bvals > LOW_B))} is not a number, though b "
            "is above 50 there. Supply the vector, or write 0 0 0 to leave the volume out."
        )
    lengths = np.linalg.norm(bvecs, axis=1)
    zero = lengths < _ZERO_LENGTH
    if zero.all():
        return bvals, None
    far_off = ~zero & (np.abs(lengths - 1) > _LENGTH_TOLERANCE) & ~find_baselines(bvals, zero)
    if bvec_length == "scale-b":
        bvals = np.where(zero, bvals, bvals * lengths**2)
        notices.append("b was scaled by each vector's squared length.")
    elif far_off.any() and bvec_length is None:
        raise InputError(
            f"The vectors of {name_volumes(far_off)} are far from unit length "
            f"({lengths[far_off].min():.3g} to {lengths[far_off].max():.3g}). If the length "
            "encodes a weaker gradient, use --bvec-length scale-b to scale b by its square; if b "
            "is already right, use --bvec-length normalize."
        )
    return bvals, np.where(zero[:, None], 0.0, bvecs / np.where(zero, 1.0, lengths)[:, None])


def _one_row_a_volume(bvecs: Array, count: int) -> Array:
    bvecs = np.atleast_2d(bvecs)
    if bvecs.shape == (count, 3):
        return bvecs
    if bvecs.shape == (3, count):
        return bvecs.T.copy()
    raise InputError(
        f"There are {count} b-values, but the vectors have the shape {bvecs.shape}. "
        f"They must be 3 × {count} or {count} × 3."
    )


def clean_times(values: ArrayLike | None, name: str, weighted: Array) -> Array | None:
    """(N,) times in ms, from one value or one a volume. Baselines may have a time of 0."""
    if values is None:
        return None
    times = as_floats(values, name).reshape(-1)
    if times.size not in (1, len(weighted)):
        raise InputError(
            f"{name} has {times.size} values for {len(weighted)} volumes. Give one, or one each."
        )
    times = np.broadcast_to(times, weighted.shape).copy()
    invalid = ~np.isfinite(times) | (times < 0) | (weighted & (times == 0))
    if invalid.any():
        raise InputError(f"{name} is not a positive number in {name_volumes(invalid)}. Correct it.")
    if weighted.any():
        _check_time_unit(times[weighted], name)
    return times


def _check_time_unit(times: Array, name: str) -> None:
    if times.min() < _SHORTEST_TIME[name]:
        raise looks_like_seconds(name, times.min())
    if times.max() >= _LONGEST_TIME[name]:
        likely = times.max() / 1000
        raise InputError(
            f"{name} comes to {times.max():g} ms, which no scan has. If {likely:g} ms is meant, "
            f"write {likely / 1000:g} where seconds are asked for (sidecars, schemes, DIPY), and "
            f"{likely:g} in options."
        )


def looks_like_seconds(name: str, value: float) -> InputError:
    """The error for a time that is a thousand times too short."""
    return InputError(
        f"{name} is {value:g} ms, which looks like seconds. Give it in ms: probably "
        f"{value * 1000:g}."
    )


def check_pulse_order(small_delta: Array, big_delta: Array) -> None:
    """A pulse cannot last longer than the time between the two pulses' starts."""
    wrong = small_delta > big_delta * (1 + 1e-9)
    if wrong.any():
        small, big = small_delta[wrong][0], big_delta[wrong][0]
        raise InputError(
            f"small_delta (δ = {small:g} ms) exceeds big_delta (Δ = {big:g} ms). They are probably "
            f"swapped: use --small-delta {big:g} --big-delta {small:g}."
        )
