"""Whether two gradient tables are one protocol, and which of their volumes correspond."""

from typing import NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Array, Vector
from dwimaps.core.b_tensors import LINEAR, name_shape, rounded_shapes

_SAME_B, _SAME_TIME = 0.03, 0.01  # relative
_SAME_B_NEAR_ZERO = 2.0  # s/mm²
# Correcting for motion turns each vector by a few degrees.
_SAME_SPREAD = 0.08
_SAME_ANGLE = 3.0  # degrees, to fibres of a known axis
_SAME_VECTORS = 8.0  # degrees, as a root mean square


class Mismatch(Exception):
    """How a scan differs from a protocol, as a phrase."""


class Protocol(NamedTuple):
    """The M weighted volumes of a gradient table, as far as they tell it from another.

    Attributes:
        b, shell_b: (M,) each one's own and its shell's mean, in s/mm².
        times: (M, 3) δ, Δ and TE in ms; 0 where unknown, and for a TE that never varies.
        baselines: (M,) how many there are at its TE.
        spread: (M, K) `spread_of` its shell; None without directions.
        vectors: (M, 3), where they are known and fibres may point anywhere.
        angles: (M,) to the fibres in degrees, where those are known instead.
        shapes: (M,) of the b-tensors; or one for all.
    """

    b: Array
    shell_b: Array
    times: Array
    baselines: Array
    spread: Array | None
    vectors: Array | None = None
    angles: Array | None = None
    shapes: Array | float = LINEAR

    def shape_of(self, volumes: Array | int | slice) -> Array:
        """The b-tensor shapes of some of the M volumes."""
        return np.broadcast_to(self.shapes, self.b.shape)[volumes]

    def describe(self, volume: int) -> str:
        """The b and timing of one of them."""
        small, big, echo = self.times[volume]
        pulses = f", δ/Δ = {small:g}/{big:g} ms" if big else ""
        if (shape := float(self.shape_of(volume))) != LINEAR:
            pulses += f" ({name_shape(shape)})"
        return f"b = {self.shell_b[volume]:.0f} s/mm²{pulses}" + f", TE = {echo:g} ms" * bool(echo)


def protocol_of(acquisition: Acquisition, axis: Vector | None = None) -> Protocol:
    """`axis` is that of the fibres, where they all have one."""
    count, groups, vectors = len(acquisition), echo_groups(acquisition), acquisition.bvecs
    shell_b, spread = acquisition.bvals.copy(), np.zeros((count, 3 if axis is None else 2))
    for shell in acquisition.shells:
        shell_b[shell.volumes] = shell.b
        if vectors is not None:
            spread[shell.volumes] = spread_of(vectors[shell.volumes], axis)
    echo_time = acquisition.echo_time if groups.any() else None
    columns = (acquisition.small_delta, acquisition.big_delta, echo_time)
    times = np.column_stack([np.zeros(count) if x is None else x for x in columns])
    baselines = np.bincount(groups, acquisition.baselines).astype(int)[groups]
    weighted, angles = ~acquisition.baselines, None
    if vectors is not None and axis is not None:
        angles = np.degrees(np.arccos(np.minimum(np.abs(vectors[weighted] @ axis), 1)))
    return Protocol(
        acquisition.bvals[weighted],
        shell_b[weighted],
        times[weighted],
        baselines[weighted],
        None if vectors is None else spread[weighted],
        None if vectors is None or axis is not None else vectors[weighted],
        angles,
        rounded_shapes(acquisition.b_delta[weighted]),
    )


def spread_of(vectors: Array, axis: Vector | None) -> Array:
    """Of (N, 3) vectors: (3,) eigenvalues of the mean ggᵀ; or (2,) mean cos²θ, cos⁴θ to an axis."""
    if axis is None:
        return np.linalg.eigvalsh(vectors.T @ vectors / len(vectors))
    return np.mean((vectors @ axis)[:, None] ** [2, 4], axis=0)


def is_same_b(known: Array | float, b: Array | float) -> Array:
    """Whether b-values in s/mm² differ by no more than a scanner's jitter."""
    return np.isclose(b, known, _SAME_B, _SAME_B_NEAR_ZERO)


def is_same_time(known: Array | float, time: Array | float) -> Array:
    """Whether times in ms differ by no more than their rounding."""
    return np.abs(time - known) <= _SAME_TIME * np.maximum(time, known)


def match_volumes(known: Protocol, scan: Protocol) -> Array:
    """(M,) for each of the scan's weighted volumes, the known one of the same b and timing.

    Their order and the frame of their vectors do not count. Raises `Mismatch` for another protocol.
    """
    partners = np.arange(len(scan.b))
    is_in_order = len(known.b) == len(scan.b) and _alike(known, scan, partners).all()
    if known.angles is not None or not is_in_order:
        partners = _by_weighting(known, scan)
    if (other := known.baselines[partners] != scan.baselines).any():
        first = other.argmax()
        place = f" at TE = {echo:g} ms" if (echo := scan.times[first, 2]) else ""
        raise Mismatch(
            f"the scan has {scan.baselines[first]} baselines{place}, not "
            f"{known.baselines[partners[first]]}"
        )
    _check_directions(known, scan, partners)
    return partners


def _alike(known: Protocol, scan: Protocol, partners: Array | int) -> Array:
    """(M,) whether each of the scan's volumes has the b and timing of its known partner."""
    same_b = is_same_b(known.b[partners], scan.b) | is_same_b(known.shell_b[partners], scan.shell_b)
    same_pulses = is_same_time(known.times[partners, :2], scan.times[:, :2]).all(axis=1)
    # Only differences of TE show in a signal over its baseline. Each has the error of two times.
    old, new = known.times[:, 2], scan.times[:, 2]
    shift = np.abs((old - old.min())[partners] - (new - new.min()))
    same_b &= known.shape_of(partners) == scan.shapes
    return same_b & same_pulses & (shift <= 2 * _SAME_TIME * np.maximum(old[partners], new))


def _by_weighting(known: Protocol, scan: Protocol) -> Array:
    """Pair the volumes off in rising b, so that jitter leaves none without a partner."""
    partners = np.full(len(scan.b), -1)
    rising = _rising(scan)
    for volume in _rising(known).tolist():
        alike = _alike(known, scan, volume)
        if not alike.any():
            nearest = scan.describe(int(np.abs(scan.b - known.b[volume]).argmin()))
            raise Mismatch(
                f"the scan has no shell with {known.describe(volume)} (its nearest has {nearest})"
            )
        free = rising[(alike & (partners < 0))[rising]]
        if not len(free):
            raise _other_count(known, volume, int(alike.sum()))
        partners[free[0]] = volume
    for volume in np.flatnonzero(partners < 0).tolist():
        alike = _alike(scan, known, volume)
        if not alike.any():
            raise Mismatch(f"the calibration has no shell with {scan.describe(volume)}")
        raise _other_count(known, int(alike.argmax()), int(_alike(scan, scan, volume).sum()))
    return partners


def _rising(protocol: Protocol) -> Array:
    within_shell = protocol.b if protocol.angles is None else protocol.angles
    return np.lexsort((within_shell, protocol.shell_b))


def _other_count(known: Protocol, volume: int, found: int) -> Mismatch:
    wanted = _alike(known, known, volume).sum()
    return Mismatch(f"at {known.describe(volume)} the scan has {found} volumes, not {wanted}")


def _check_directions(known: Protocol, scan: Protocol, partners: Array) -> None:
    if known.spread is None or scan.spread is None:
        if known.spread is not scan.spread:
            raise Mismatch("only one of the two has gradient directions")
        return
    other = np.abs(known.spread[partners] - scan.spread).max(axis=1) > _SAME_SPREAD
    if known.angles is not None and scan.angles is not None:
        other |= np.abs(known.angles[partners] - scan.angles) > _SAME_ANGLE
    if other.any() and not _is_turned_copy(known.vectors, scan.vectors, partners):
        place = scan.describe(int(other.argmax()))
        raise Mismatch(f"at {place} the scan's directions are spread differently")


def _is_turned_copy(known: Array | None, vectors: Array | None, partners: Array) -> bool:
    """Fibres may point anywhere, so the table as a whole may be turned or mirrored."""
    if known is None or vectors is None:
        return False
    left, _, right = np.linalg.svd(vectors.T @ known[partners])
    cosines = np.abs(np.sum(vectors @ left @ right * known[partners], axis=1))
    angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
    return bool(np.sqrt(np.mean(angles**2)) <= _SAME_VECTORS)


def matching_volumes(
    known: Acquisition,
    scan: Acquisition,
    known_axis: Vector | None = None,
    axis: Vector | None = None,
) -> Array:
    """(N,) `match_volumes` between two whole tables. A baseline gets one of the nearest TE."""
    partners = np.empty(len(scan), int)
    weighted = match_volumes(protocol_of(known, known_axis), protocol_of(scan, axis))
    partners[~scan.baselines] = np.flatnonzero(~known.baselines)[weighted]
    if scan.baselines.any():
        baselines = np.flatnonzero(known.baselines)
        distances = echo_groups(scan)[scan.baselines, None] - echo_groups(known)[baselines]
        in_turn = np.arange(scan.baselines.sum())[:, None] == np.arange(len(baselines))
        partners[scan.baselines] = baselines[(2 * np.abs(distances) - in_turn).argmin(axis=1)]
    return partners
