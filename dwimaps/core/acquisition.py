"""What was measured: b, direction and timing for each volume."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core import gradients
from dwimaps.core.arrays import Array
from dwimaps.core.shells import Shell, cluster_b, find_baselines, label_rows

_COLUMNS = ("bvals", "bvecs", "small_delta", "big_delta", "echo_time", "baselines")


class Acquisition:
    """A pulsed-gradient protocol of N volumes. It is checked when made and never changes.

    Args:
        bvals: (N,) b-values in s/mm².
        bvecs: (N, 3) or (3, N) gradient directions. Fitted directions come back in their frame.
            None, or all zero, for a trace-weighted series.
        small_delta: the pulse length δ in ms, one value or one a volume.
        big_delta: the pulse separation Δ in ms, likewise.
        echo_time: TE in ms, likewise. It matters only where it varies.
        bvec_length: what to do with vectors far from unit length: "normalize" them, or also
            "scale-b" by their squared length. By default they are refused.

    Attributes:
        baselines: (N,) which volumes count as unweighted.
        notices: what was interpreted on the way in.
    """

    bvals: Array
    bvecs: Array | None
    small_delta: Array | None
    big_delta: Array | None
    echo_time: Array | None
    baselines: Array
    notices: tuple[str, ...]
    _timing_notices: tuple[str, ...] = ()

    def __init__(
        self,
        bvals: ArrayLike,
        bvecs: ArrayLike | None = None,
        *,
        small_delta: ArrayLike | None = None,
        big_delta: ArrayLike | None = None,
        echo_time: ArrayLike | None = None,
        bvec_length: str | None = None,
    ) -> None:
        notices: list[str] = []
        self.bvals, self.bvecs = gradients.clean_bvecs(
            bvecs, gradients.clean_bvals(bvals, notices), bvec_length, notices
        )
        self.baselines = find_baselines(self.bvals, self._lacks_vector)
        self.small_delta = gradients.clean_times(small_delta, "small_delta", ~self.baselines)
        self.big_delta = gradients.clean_times(big_delta, "big_delta", ~self.baselines)
        self.echo_time = gradients.clean_times(echo_time, "echo_time", ~self.baselines)
        if self.small_delta is not None and self.big_delta is not None:
            weighted = ~self.baselines
            gradients.check_pulse_order(self.small_delta[weighted], self.big_delta[weighted])
        self.notices = tuple(notices)
        self._freeze()

    def _freeze(self) -> "Acquisition":
        for name in _COLUMNS:
            if getattr(self, name) is not None:
                getattr(self, name).flags.writeable = False
        return self

    def __len__(self) -> int:
        return len(self.bvals)

    def __repr__(self) -> str:
        return f"<Acquisition of {len(self)} volumes, b up to {self.bvals.max():g} s/mm²>"

    def __getitem__(self, volumes: Any) -> "Acquisition":
        """The acquisition of some volumes, chosen by indices, a slice or a boolean mask."""
        chosen = np.atleast_1d(np.arange(len(self))[volumes])
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return self._replace(**{k: v[chosen] for k, v in columns.items() if v is not None})

    def _replace(self, **fields: Any) -> "Acquisition":
        """A copy with some fields changed, unchecked: a part need not pass as a whole scan."""
        changed = object.__new__(Acquisition)
        for name in (*_COLUMNS, "notices", "_timing_notices"):
            setattr(changed, name, fields.get(name, getattr(self, name)))
        return changed._freeze()

    @property
    def _lacks_vector(self) -> Array:
        if self.bvecs is None:
            return np.zeros(len(self), bool)
        return np.linalg.norm(self.bvecs, axis=1) == 0

    @cached_property
    def shells(self) -> tuple[Shell, ...]:
        """The volumes grouped by (b, δ, Δ, TE), in rising b. Trace images belong to none."""
        # A baseline has no pulses, so whatever timing it lists does not tell it from another.
        pulses = [_or_zero(t, len(self)) * ~self.baselines for t in self._pulse_times]
        groups = label_rows(*pulses, _or_zero(self.echo_time, len(self)), self.baselines)
        usable = ~trace_images(self)
        shells = []
        for group in np.unique(groups[usable]):
            members = np.flatnonzero((groups == group) & usable)
            labels = cluster_b(np.where(self.bvals[members] > 1, self.bvals[members], 0.0))
            shells += [self._shell(members[labels == label]) for label in np.unique(labels)]
        return tuple(sorted(shells, key=lambda shell: shell.b))

    @property
    def _pulse_times(self) -> tuple[Array | None, Array | None]:
        return self.small_delta, self.big_delta

    def _shell(self, volumes: Array) -> Shell:
        first = volumes[0]
        times = (*self._pulse_times, self.echo_time)
        return Shell(
            float(self.bvals[volumes].mean()),
            volumes,
            bool(self.baselines[first]),
            *(None if column is None else float(column[first]) for column in times),
        )


def _or_zero(times: Array | None, count: int) -> Array:
    return np.zeros(count) if times is None else times


def trace_images(acquisition: Acquisition) -> Array:
    """(N,) weighted volumes with a zero vector among normal ones, which a scanner has computed."""
    return acquisition._lacks_vector & ~acquisition.baselines


def has_timing(acquisition: Acquisition) -> bool:
    """Whether both δ and Δ are known."""
    return acquisition.small_delta is not None and acquisition.big_delta is not None


def pulse_timings(acquisition: Acquisition) -> Array:
    """(T, 2) the distinct (δ, Δ) of the weighted volumes, in ms; empty where they are unknown."""
    if acquisition.small_delta is None or acquisition.big_delta is None:
        return np.zeros((0, 2))
    pairs = np.column_stack([acquisition.small_delta, acquisition.big_delta])
    return np.unique(np.round(pairs[~acquisition.baselines], 4), axis=0)


def gradient_strengths(acquisition: Acquisition) -> Array | None:
    """(N,) G in mT/m from b = (γδG)²(Δ − δ/3); 0 on baselines, and None without timing."""
    small, big = acquisition.small_delta, acquisition.big_delta
    if small is None or big is None:
        return None
    weighted = ~acquisition.baselines
    small, big = small[weighted] / 1e3, big[weighted] / 1e3
    q = np.sqrt(acquisition.bvals[weighted] * 1e6 / (big - small / 3))
    strengths = np.zeros(len(acquisition))
    strengths[weighted] = 1e3 * q / (gradients.GYROMAGNETIC_RATIO * small)
    return strengths


def rotated(acquisition: Acquisition, matrix: Array) -> Acquisition:
    """The acquisition with each vector g replaced by `matrix @ g`, for an orthogonal matrix."""
    if acquisition.bvecs is None:
        return acquisition
    return acquisition._replace(bvecs=acquisition.bvecs @ np.asarray(matrix).T)


def with_notices(
    acquisition: Acquisition, notices: Sequence[str] = (), about_timing: Sequence[str] = ()
) -> Acquisition:
    """The acquisition with more notices. Those `about_timing` concern only models that use it."""
    return acquisition._replace(
        notices=(*notices, *acquisition.notices),
        _timing_notices=(*acquisition._timing_notices, *about_timing),
    )


def timing_notices(acquisition: Acquisition) -> tuple[str, ...]:
    """The notices that concern only models which use δ and Δ."""
    return acquisition._timing_notices


def to_record(acquisition: Acquisition) -> dict[str, Any]:
    """Plain lists for a JSON file."""
    columns = {name: getattr(acquisition, name) for name in _COLUMNS}
    return {name: None if values is None else values.tolist() for name, values in columns.items()}


def from_record(record: dict[str, Any]) -> Acquisition:
    """The acquisition that `to_record` stored, exactly as it was."""
    acquisition = object.__new__(Acquisition)
    for name in _COLUMNS:
        setattr(acquisition, name, None if record[name] is None else np.array(record[name]))
    acquisition.notices = ()
    return acquisition._freeze()


def one_volume_a_shell(acquisition: Acquisition) -> Acquisition:
    """The acquisition of the shells' means, which have each shell's mean b and no direction."""
    firsts = acquisition[[shell.volumes[0] for shell in acquisition.shells]]
    return firsts._replace(bvals=np.array([shell.b for shell in acquisition.shells]), bvecs=None)


def echo_groups(acquisition: Acquisition) -> Array:
    """(N,) a label from 0 for each volume's TE, rising with it."""
    return label_rows(_or_zero(acquisition.echo_time, len(acquisition)))


def timing_groups(acquisition: Acquisition) -> Array:
    """(N,) a label from 0 for each volume's (δ, Δ)."""
    return label_rows(*(_or_zero(times, len(acquisition)) for times in acquisition._pulse_times))
