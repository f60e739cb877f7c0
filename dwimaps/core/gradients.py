"""Checking and tidying the numbers of a gradient table, however they arrived."""

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError, one_of
from dwimaps.core.notice import note
from dwimaps.core.shells import HIGHEST_BASELINE, LOW_B, find_baselines

GYROMAGNETIC_RATIO = 2.6752218744e8  # rad/s/T, of the proton

SI_B = 1e6  # s/m² in one s/mm²
_NEARLY_ZERO = 0.02  # as b, in either unit
_SCANNER_STEP = 5.0  # s/mm², to which scanners round b
_ZERO_LENGTH = 1e-6
_LENGTH_TOLERANCE = 0.05
_LONGEST_TIME = {"small_delta": 1000.0, "big_delta": 5000.0, "echo_time": 5000.0}
_SHORTEST_TIME = {"small_delta": 0.0, "big_delta": 0.5, "echo_time": 0.5}


class BaselinesOnlyError(InputError):
    """A series with no diffusion weighting, such as one acquired to correct distortion."""


def baselines_only(
    bvals: Array, place: str = "", baseline_b: float | None = None
) -> BaselinesOnlyError:
    """The error for such a series. `place` is where its b-values are, such as " in dwi.bval"."""
    low, high = bvals.min(), bvals.max()
    values = f"{high:g}" if low == high else f"{low:g} to {high:g}"
    remedy = "Give the weighted series, or the gradient table that belongs to this image."
    if high == 0:
        values = "zero"
    elif high < LOW_B:
        remedy += " If b is in ms/µm², multiply it by 1000."
    elif baseline_b is not None and high <= baseline_b:
        remedy += f" Or lower --baseline-b from {baseline_b:g}."
    elif high > HIGHEST_BASELINE:
        values += " with no vector"
    return BaselinesOnlyError(
        f"All {len(bvals)} b-values{place} are {values}, so the series holds only baselines, as "
        f"for distortion correction, and nothing is diffusion-weighted. {remedy}"
    )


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
        notices.append(note(f"The largest b is {bvals.max():.4g}, so b was read as s/m²."))
        return bvals / SI_B
    return bvals


def check_b_unit(bvals: Array, bvecs: Array | None) -> None:
    """Refuse a protocol in ms/µm². Other tables that stay below 50 hold only baselines."""
    if bvals.max() >= LOW_B or np.ptp(bvals) <= _NEARLY_ZERO or bvals.min() >= _SCANNER_STEP / 2:
        return
    above_zero = bvals > _NEARLY_ZERO
    is_one_value = np.ptp(bvals[above_zero]) == 0
    is_rounded = not (bvals[above_zero] % _SCANNER_STEP).any()
    if bvecs is None:
        may_be_baselines = is_rounded
    else:
        directions = np.unique(bvecs[above_zero].round(1) + 0.0, axis=0)
        may_be_baselines = (is_rounded and len(directions) < 6) or (
            is_one_value and len(directions) < 3
        )
    if not may_be_baselines:
        raise InputError(
            f"The largest b is {bvals.max():g}, which looks like ms/µm². Give b in s/mm²: multiply "
            "the values by 1000. If it is in s/mm² already, the series holds only baselines."
        )


def clean_bvecs(
    values: ArrayLike | None,
    bvals: Array,
    bvec_length: str | None,
    notices: list[str],
    baseline_b: float | None,
    spherical: Array,
) -> tuple[Array, Array | None]:
    """The b-values, and (N, 3) unit or zero vectors; None for a trace-weighted series.

    The (N,) `spherical` volumes need no vector, and get a zero one.
    """
    if bvec_length is not None:
        one_of("--bvec-length", bvec_length, ["normalize", "scale-b"])
    if values is None:
        return bvals, None
    bvecs = _one_row_a_volume(as_floats(values, "The gradient vectors"), len(bvals))
    missing = ~np.isfinite(bvecs).all(axis=1)
    bvecs[missing] = 0
    # Until the end they have a stand-in, unless their own vector's length sets their b.
    bvecs[spherical & ~(bvecs.any(axis=1) & (bvec_length == "scale-b"))] = 1, 0, 0
    missing &= ~spherical
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(bvecs, axis=1)
    if np.isinf(lengths).any():
        raise InputError(f"The vector of {name_volumes(np.isinf(lengths))} overflows. Correct it.")
    zero, high = lengths < _ZERO_LENGTH, bvals > max(LOW_B, baseline_b or 0)
    weighted = ~find_baselines(bvals, zero, baseline_b)
    if (missing & weighted).any():
        raise InputError(
            f"The vector of {name_volumes(missing & weighted)} is not a number, though b "
            "is above 50 there. Supply the vector, or write 0 0 0 to leave the volume out."
        )
    # Some converters give a trace series' baseline a vector, which means nothing.
    if zero.all() or (high.any() and zero[high].all()):
        return bvals, None
    if bvec_length == "scale-b":
        bvals = _scale_b(bvals, np.where(zero, 0.0, lengths), notices)
    else:
        if bvec_length is None:
            _check_lengths(lengths, ~zero & weighted)
        if (assumed := zero & high & ~weighted).any():
            notices.append(
                note(
                    f"Took {name_volumes(assumed)} for baselines, not trace images. They have no "
                    f"vector, and their b of {bvals[assumed].max():g} is at most a tenth of the "
                    "next."
                )
            )
    zero |= spherical
    if high.any() and zero[high].all():
        return bvals, None
    return bvals, np.where(zero[:, None], 0.0, bvecs / np.where(zero, 1.0, lengths)[:, None])


def _scale_b(bvals: Array, lengths: Array, notices: list[str]) -> Array:
    """GE's convention: b is nominal, and each vector's length sets its volume's weighting."""
    notices.append(note("b was scaled by each vector's squared length."))
    if (unweighted := (lengths == 0) & (bvals > LOW_B)).any():
        notices.append(
            note(
                f"Took {name_volumes(unweighted)} for baselines, not trace images. Under "
                "--bvec-length scale-b a zero vector means b = 0."
            )
        )
    return np.where((lengths == 0) & ~unweighted, bvals, bvals * lengths**2)


def _check_lengths(lengths: Array, weighted: Array) -> None:
    far_off = weighted & (np.abs(lengths - 1) > _LENGTH_TOLERANCE)
    if far_off.any():
        raise InputError(
            f"The vectors of {name_volumes(far_off)} are far from unit length "
            f"({lengths[far_off].min():.3g} to {lengths[far_off].max():.3g}). If the length "
            "encodes a weaker gradient, use --bvec-length scale-b to scale b by its square; if b "
            "is already right, use --bvec-length normalize."
        )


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
