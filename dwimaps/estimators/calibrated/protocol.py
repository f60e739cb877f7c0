"""A protocol as a calibration of exchange stores it: by its shells, without their vectors."""

from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, echo_groups
from dwimaps.core.arrays import Vector
from dwimaps.core.protocol import Protocol, match_volumes, protocol_of, spread_of
from dwimaps.core.shells import Shell


class ShellSummary(NamedTuple):
    """One weighted shell.

    Attributes:
        echo_time: None where TE is the same throughout, and so cancels.
        baselines: how many there are at this TE.
        spread: the eigenvalues of the mean of ggᵀ; for one given axis, the mean cos²θ and cos⁴θ.
    """

    b: float
    small_delta: float
    big_delta: float
    echo_time: float | None
    directions: int
    baselines: int
    spread: tuple[float, ...]


def weighted_shells(acquisition: Acquisition) -> list[Shell]:
    """The shells that are not baselines."""
    return [shell for shell in acquisition.shells if not shell.is_baseline]


def summarise_shells(acquisition: Acquisition, axis: Vector | None) -> list[ShellSummary]:
    """One for each of `weighted_shells`."""
    assert acquisition.bvecs is not None
    groups, summaries = echo_groups(acquisition), []
    for shell in weighted_shells(acquisition):
        assert shell.small_delta is not None and shell.big_delta is not None
        vectors = acquisition.bvecs[shell.volumes]
        spread = spread_of(vectors, axis)
        timing = shell.small_delta, shell.big_delta, shell.echo_time if groups.any() else None
        baselines = int(np.sum(acquisition.baselines & (groups == groups[shell.volumes[0]])))
        rounded = tuple((spread.round(3) + 0).tolist())
        summaries.append(ShellSummary(round(shell.b, 2), *timing, len(vectors), baselines, rounded))
    return summaries


def from_record(record: dict[str, Any]) -> ShellSummary:
    """The summary that `_asdict` stored."""
    times = (float(record[name]) for name in ("b", "small_delta", "big_delta"))
    echo_time = None if record["echo_time"] is None else float(record["echo_time"])
    counts = int(record["directions"]), int(record["baselines"])
    b, small_delta, big_delta = times
    spread = tuple(map(float, record["spread"]))
    return ShellSummary(b, small_delta, big_delta, echo_time, *counts, spread)


def matching_shells(
    wanted: list[ShellSummary], acquisition: Acquisition, axis: Vector | None
) -> list[Shell]:
    """The scan's shells in the order of `wanted`. Raises Mismatch if it is another protocol."""
    of_volume = np.repeat(np.arange(len(wanted)), [shell.directions for shell in wanted])
    b, baselines, spread = (
        np.array([getattr(shell, name) for shell in wanted])[of_volume]
        for name in ("b", "baselines", "spread")
    )
    times = np.array([(x.small_delta, x.big_delta, x.echo_time or 0.0) for x in wanted])
    known = Protocol(b, b, times[of_volume], baselines, spread)
    shell_of = of_volume[match_volumes(known, protocol_of(acquisition, axis))]
    weighted = np.flatnonzero(~acquisition.baselines)
    return [
        Shell(own.b, weighted[shell_of == k], False, own.small_delta, own.big_delta, own.echo_time)
        for k, own in enumerate(wanted)
    ]
