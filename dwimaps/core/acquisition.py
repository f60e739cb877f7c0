"""What was measured: b, direction, shape and timing for each volume."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core import gradients
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.b_tensors import LINEAR, SPHERICAL, clean_shapes, rounded_shapes, shapes_and_axes
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note, warning
from dwimaps.core.shells import (
    LOW_B,
    Shell,
    cluster_b,
    find_baselines,
    is_one_low_group,
    label_rows,
)

TIMES = ("small_delta", "big_delta", "echo_time")
_LOWEST_SHELL = 1.1  # times the lowest b
_SHORTEST_PULSE = 0.1  # ms
_COLUMNS = ("bvals", "bvecs", *TIMES, "baselines", "b_delta")


class Acquisition:
    """A pulsed-gradient protocol of N volumes.

    Its arrays cannot be edited in place. Assign a whole new one instead: it is checked as the
    arguments are, and the baselines and shells follow it.

    Args:
        bvals: (N,) b-values in s/mm².
        bvecs: (N, 3) or (3, N) gradient directions. Fitted directions come back in their frame.
            None, or all zero, for a trace-weighted series.
        small_delta: the pulse length δ in ms, one value or one a volume.
        big_delta: the pulse separation Δ in ms, likewise.
        echo_time: TE in ms, likewise. It matters only where it varies.
        bvec_length: what to do with vectors far from unit length: "normalize" them, or also
            "scale-b" by their squared length. By default they are refused.
        b_delta: the b-tensor's shape, one value or one a volume: 1 for linear encoding, which is
            the default, 0 for spherical, −0.5 for planar, or between. A planar volume's vector is
            the plane's normal. A spherical one needs none, and any that it has becomes zero.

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
    b_delta: Array
    notices: tuple[str, ...] = ()
    _timing_notices: tuple[str, ...] = ()
    _timing_faults: tuple[str, ...] = ()
    _table_frame: str = "world"

    def __init__(
        self,
        bvals: ArrayLike,
        bvecs: ArrayLike | None = None,
        *,
        small_delta: ArrayLike | None = None,
        big_delta: ArrayLike | None = None,
        echo_time: ArrayLike | None = None,
        bvec_length: str | None = None,
        b_delta: ArrayLike | None = None,
    ) -> None:
        times = {"small_delta": small_delta, "big_delta": big_delta, "echo_time": echo_time}
        checked = of_series(bvals, bvecs, times, bvec_length, b_delta=b_delta)
        _refuse_low_b(checked.bvals)
        self.__setstate__(vars(checked))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Take these fields unchecked. Copies and pickles come this way too, and so stay frozen."""
        vars(self).update(fields)
        vars(self).pop("shells", None)
        if vars(self).get("b_delta") is None:
            vars(self)["b_delta"] = np.full(len(self), LINEAR)
        for name in _COLUMNS:
            if getattr(self, name) is not None:
                getattr(self, name).flags.writeable = False

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "shells":
            raise AttributeError("The shells follow from b and the timing. Assign those instead.")
        if name in _COLUMNS:
            self.__setstate__(self._after_assigning(name, value))
        else:
            super().__setattr__(name, value)

    def _after_assigning(self, name: str, value: Any) -> dict[str, Any]:
        """The fields once one column is replaced, checked against each other."""
        fields = {column: getattr(self, column) for column in _COLUMNS} | {name: value}
        if name in ("bvals", "baselines") and as_floats(value, name).size != len(self):
            raise InputError(
                f"{name} must have one value for each of the {len(self)} volumes. To keep only "
                "some volumes, index the acquisition."
            )
        if name in ("bvals", "bvecs", "b_delta"):
            times = {time: fields[time] for time in TIMES}
            new = Acquisition(fields["bvals"], fields["bvecs"], b_delta=fields["b_delta"], **times)
            return vars(new) | {"notices": (*self.notices, *new.notices)}
        baselines = as_floats(fields["baselines"], "baselines").reshape(-1) != 0
        return {"baselines": baselines, **_checked_times(fields, baselines)}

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
        return _unchecked(vars(self) | fields)

    @property
    def _lacks_vector(self) -> Array:
        if self.bvecs is None:
            return np.zeros(len(self), bool)
        return (np.linalg.norm(self.bvecs, axis=1) == 0) & ~_needs_no_vector(
            self.bvals, self.b_delta
        )

    @cached_property
    def shells(self) -> tuple[Shell, ...]:
        """The volumes grouped by (b, shape, δ, Δ, TE), in rising b.

        The baselines of one TE are one group, whatever their b. Trace images belong to none.
        """
        # A baseline has no pulses, so whatever timing it lists does not tell it from another.
        pulses = [_or_zero(t, len(self)) * ~self.baselines for t in self._pulse_times]
        echo_times, shapes = _or_zero(self.echo_time, len(self)), shape_groups(self)
        groups = label_rows(shapes, *pulses, echo_times, self.baselines)
        usable = ~trace_images(self)
        shells = []
        for group in np.unique(groups[usable]):
            members = np.flatnonzero((groups == group) & usable)
            labels = cluster_b(np.where(self.baselines[members], 0.0, self.bvals[members]))
            shells += [self._shell(members[labels == label]) for label in np.unique(labels)]
        return tuple(sorted(shells, key=lambda shell: shell.b))

    @property
    def _pulse_times(self) -> tuple[Array | None, Array | None]:
        return self.small_delta, self.big_delta

    def _shell(self, volumes: Array) -> Shell:
        volumes.flags.writeable = False
        first = volumes[0]
        small, big, echo = (
            None if times is None else float(times[first])
            for times in (*self._pulse_times, self.echo_time)
        )
        b, is_baseline = float(self.bvals[volumes].mean()), bool(self.baselines[first])
        shape = LINEAR if is_baseline else float(self.b_delta[volumes].mean())
        return Shell(b, volumes, is_baseline, small, big, echo, shape)


def _needs_no_vector(bvals: Array, shapes: Array) -> Array:
    """(N,) the spherical volumes that are not so weak as to be baselines without one."""
    return (shapes == SPHERICAL) & (bvals > LOW_B)


def _unchecked(fields: Mapping[str, Any]) -> Acquisition:
    acquisition = object.__new__(Acquisition)
    acquisition.__setstate__(dict(fields))
    return acquisition


def of_series(
    bvals: ArrayLike,
    bvecs: ArrayLike | None,
    times: Mapping[str, Any],
    bvec_length: str | None,
    baseline_b: float | None = None,
    b_delta: ArrayLike | None = None,
) -> Acquisition:
    """The checked acquisition of one series, which may hold only baselines.

    `bvals` are (N,) in s/mm², and `bvecs` (N, 3). `times`, in ms, and `b_delta` are one value or
    (N,).
    """
    notices: list[str] = []
    b = gradients.clean_bvals(bvals, notices)
    shapes = clean_shapes(b_delta, len(b))
    spherical = _needs_no_vector(b, shapes)
    b, vectors = gradients.clean_bvecs(bvecs, b, bvec_length, notices, baseline_b, spherical)
    gradients.check_b_unit(b, vectors)
    lacks_vector = np.zeros(len(b), bool) if vectors is None else ~vectors.any(axis=1) & ~spherical
    baselines = find_baselines(b, None if vectors is None else lacks_vector, baseline_b)
    baselines |= b.max() < LOW_B
    notices += _high_baseline_notices(b, baselines & ~lacks_vector & (b > (baseline_b or 0)))
    fields = {"bvals": b, "bvecs": vectors, "baselines": baselines, "notices": tuple(notices)}
    return _unchecked(fields | {"b_delta": shapes} | _checked_times(times, baselines))


def _high_baseline_notices(bvals: Array, assumed: Array) -> list[str]:
    if not (high := assumed & (bvals > LOW_B)).any():
        return []
    return [
        note(
            f"Took {gradients.name_volumes(high)} for baselines. Their b of up to "
            f"{bvals[high].max():g} is at most a tenth of the next, and the fit uses it as written."
        )
    ]


def _checked_times(given: Mapping[str, Any], baselines: Array) -> dict[str, Array | None]:
    times = {name: gradients.clean_times(given.get(name), name, ~baselines) for name in TIMES}
    small, big = times["small_delta"], times["big_delta"]
    if small is not None and big is not None:
        gradients.check_pulse_order(small[~baselines], big[~baselines])
    return times


def _refuse_low_b(bvals: Array) -> None:
    """b = 0 alone can be predicted for. Any other b below 50 is as likely to be in ms/µm²."""
    if 0 < bvals.max() < LOW_B:
        raise gradients.baselines_only(bvals)


def check_weighted(acquisition: Acquisition, place: str = "") -> None:
    """Refuse a series of baselines only. `place` is where b is, such as " in dwi.bval"."""
    bvals = acquisition.bvals
    # GE writes the nominal b on baselines too, and leaves their vectors zero.
    is_uniform = np.ptp(bvals) == 0 and acquisition.bvecs is None and is_linear(acquisition)
    if acquisition.baselines.all() or is_uniform or is_one_low_group(bvals):
        raise gradients.baselines_only(bvals, place)


def as_acquisition(given: Any) -> Acquisition:
    """An Acquisition as it is, or that of a DIPY GradientTable, whose times are in seconds.

    The table's vectors keep their frame, and its `b0_threshold` plays no part.
    """
    if isinstance(given, Acquisition):
        return given
    if not is_gradient_table(given):
        raise InputError(
            f"Expected a dwimaps.Acquisition or a DIPY GradientTable, not {given!r:.60}. "
            "Make one with dwimaps.Acquisition(bvals, bvecs)."
        )
    times: dict[str, Any] = {
        name: np.round(1000 * as_floats(seconds, name), 9)
        for name in TIMES
        if (seconds := getattr(given, name, None)) is not None
    }
    bvecs, shapes = vectors_and_shapes(given)
    untimed = Acquisition(given.bvals, bvecs, bvec_length="normalize", b_delta=shapes)
    return with_doubtful_times(untimed, times, "The gradient table")


def vectors_and_shapes(table: Any) -> tuple[Array, Array | None]:
    """Of a DIPY GradientTable: (N, 3) and (N,), from its `btens` if it has those."""
    if getattr(table, "btens", None) is None:
        return table.bvecs, None
    tensors, vectors = as_floats(table.btens, "btens"), np.array(table.bvecs, float)
    weighted = (table.bvals > LOW_B) & (np.trace(tensors, axis1=1, axis2=2) > 0)
    shapes = np.full(len(tensors), LINEAR)
    shapes[weighted], axes = shapes_and_axes(tensors[weighted])
    if np.isnan(shapes).any():
        raise InputError(
            f"The b-tensor of {gradients.name_volumes(np.isnan(shapes))} has no axis of symmetry: "
            "no two of its eigenvalues are within 2% of b. Leave such volumes out."
        )
    is_other = np.abs(np.sum(axes * vectors[weighted], axis=1)) < 1 - 1e-6
    vectors[np.flatnonzero(weighted)[is_other]] = axes[is_other]
    return vectors, shapes


def retimed(acquisition: Acquisition, **times: Any) -> Acquisition:
    """A copy with some of `TIMES` replaced, in ms, and checked against the others."""
    stated = {name: getattr(acquisition, name) for name in TIMES}
    return acquisition._replace(**_checked_times(stated | times, acquisition.baselines))


def with_doubtful_times(
    acquisition: Acquisition, times: Mapping[str, Any], origin: str, is_scan: bool = False
) -> Acquisition:
    """The acquisition with those of these times, in ms, that pass the checks.

    They are metadata that came along with a scan, so a bad one is only set aside. But every model
    needs a TE that varies, so a bad one of those is refused.
    """
    # Δ before δ, since Δ has its uses alone and so should be kept where the two conflict.
    for name in (name for name in reversed(TIMES) if times.get(name) is not None):
        try:
            timed = retimed(acquisition, **{name: times[name]})
            if is_scan and name == "small_delta":
                check_pulse_length(timed)
            acquisition = timed
        except InputError as error:
            if name == "echo_time" and len(np.unique(times[name])) > 1:
                raise InputError(f"{origin}: {error}") from None
            acquisition = without_time(acquisition, name, f"{origin}: {error}")
    return acquisition


def without_time(acquisition: Acquisition, name: str, fault: str) -> Acquisition:
    """The acquisition with a record that one of `TIMES` was stated, but is unusable."""
    if name == "echo_time":
        return with_notices(acquisition, [warning("TE counts as unknown, and constant.", fault)])
    notice = note(f"The pulse timing is unusable, which stops only models that need it. {fault}")
    faults = (*acquisition._timing_faults, fault)
    return with_notices(acquisition._replace(_timing_faults=faults), [notice])


def timing_fault(acquisition: Acquisition) -> str:
    """Why δ or Δ is unknown though it was stated, in whole sentences; empty if that is not so."""
    return "" if has_timing(acquisition) else " ".join(acquisition._timing_faults)


def check_pulse_length(acquisition: Acquisition) -> None:
    """Refuse pulses that only a simulation could have."""
    if acquisition.small_delta is not None:
        shortest = acquisition.small_delta[~acquisition.baselines].min(initial=np.inf)
        if shortest < _SHORTEST_PULSE:
            raise gradients.looks_like_seconds("small_delta", shortest)


def is_gradient_table(given: Any) -> bool:
    """Whether this is DIPY's GradientTable, told without the cost of importing DIPY."""
    return all(hasattr(given, name) for name in ("bvals", "bvecs", "b0s_mask"))


def _or_zero(times: Array | None, count: int) -> Array:
    return np.zeros(count) if times is None else times


def trace_images(acquisition: Acquisition) -> Array:
    """(N,) weighted volumes with a zero vector among normal ones, which a scanner has computed."""
    return acquisition._lacks_vector & ~acquisition.baselines


def is_linear(acquisition: Acquisition) -> bool:
    """Whether every weighted volume has linear encoding."""
    return bool((acquisition.b_delta[~acquisition.baselines] == LINEAR).all())


def encoding_shapes(acquisition: Acquisition) -> list[float]:
    """The distinct shapes of the weighted volumes, the most nearly linear first."""
    weighted = rounded_shapes(acquisition.b_delta[~acquisition.baselines])
    return sorted(set(weighted.tolist()), reverse=True)


def shape_groups(acquisition: Acquisition) -> Array:
    """(N,) a label from 0 for each volume's shape. Baselines go with the linear volumes."""
    return label_rows(-np.where(acquisition.baselines, LINEAR, rounded_shapes(acquisition.b_delta)))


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
    """(N,) G in mT/m from b = (γδG)²(Δ − δ/3); 0 but in linear volumes, and None without timing."""
    small, big = acquisition.small_delta, acquisition.big_delta
    if small is None or big is None:
        return None
    weighted = ~acquisition.baselines & (acquisition.b_delta == LINEAR)
    small, big = small[weighted] / 1e3, big[weighted] / 1e3
    q = np.sqrt(acquisition.bvals[weighted] * 1e6 / (big - small / 3))
    strengths = np.zeros(len(acquisition))
    strengths[weighted] = 1e3 * q / (gradients.GYROMAGNETIC_RATIO * small)
    return strengths


def rotated(acquisition: Acquisition, matrix: Array) -> Acquisition:
    """The acquisition with each vector g replaced by `matrix @ g`, for an orthogonal (3, 3)."""
    if acquisition.bvecs is None:
        return acquisition
    return acquisition._replace(bvecs=acquisition.bvecs @ np.asarray(matrix).T)


def b_factors(acquisition: Acquisition, gradient_maps: Array) -> Array:
    """(voxels, N) by which b grows where (voxels, 3, 3) matrices A turn each gradient g into A g.

    Without directions it is the mean over all of them. A volume that lacks a vector keeps its b.
    """
    if acquisition.bvecs is None:
        return np.repeat(np.sum(gradient_maps**2, axis=(1, 2))[:, None] / 3, len(acquisition), 1)
    return np.sum((gradient_maps @ acquisition.bvecs.T) ** 2, axis=1) + acquisition._lacks_vector


def as_felt(acquisition: Acquisition, gradient_map: Array) -> Acquisition:
    """The true table of a voxel whose (3, 3) matrix A turns each gradient g into A g."""
    factors, vectors = b_factors(acquisition, gradient_map[None])[0], acquisition.bvecs
    if vectors is not None:
        vectors = vectors @ gradient_map.T / np.sqrt(factors)[:, None]
    return acquisition._replace(bvals=acquisition.bvals * factors, bvecs=vectors)


def read_in_frame(acquisition: Acquisition, frame: str) -> Acquisition:
    """The acquisition, marked as read from a table in the "fsl", "voxel" or "world" frame."""
    return acquisition._replace(_table_frame=frame)


def table_frame(acquisition: Acquisition) -> str:
    """The frame of the table that the vectors were read from; "world" if there was none."""
    return acquisition._table_frame


def as_baselines(acquisition: Acquisition, volumes: Array) -> Acquisition:
    """The acquisition with b = 0 in these (N,) volumes."""
    bvals = np.where(volumes, 0.0, acquisition.bvals)
    return acquisition._replace(bvals=bvals, baselines=acquisition.baselines | volumes)


def with_baselines_up_to(acquisition: Acquisition, baseline_b: float | None) -> Acquisition:
    """The acquisition in which every volume up to this b, in s/mm², is a baseline too."""
    if baseline_b is None:
        return acquisition
    baselines = acquisition.baselines | (acquisition.bvals <= baseline_b)
    if baselines.all():
        raise InputError(
            f"--baseline-b {baseline_b:g} leaves no diffusion-weighted volume, as the highest b is "
            f"{acquisition.bvals.max():g} s/mm². Lower it."
        )
    return acquisition._replace(baselines=baselines)


def with_low_shell_weighted(acquisition: Acquisition) -> Acquisition:
    """With no volume of b over 50 that has a vector among the baselines; itself if none is."""
    low_shell = acquisition.baselines & (acquisition.bvals > LOW_B) & ~acquisition._lacks_vector
    if acquisition.bvecs is None or not low_shell.any():
        return acquisition
    return acquisition._replace(baselines=acquisition.baselines & ~low_shell)


def least_weighted(acquisition: Acquisition) -> Array:
    """(N,) the volumes that stand for S0: the baselines, or without any the lowest shell of b."""
    if acquisition.baselines.any():
        return acquisition.baselines
    return acquisition.bvals <= _LOWEST_SHELL * acquisition.bvals.min()


def concatenate(parts: Sequence[Acquisition]) -> Acquisition:
    """The volumes of several series in turn. A time is kept only if every series has it."""
    fields: dict[str, Any] = {}
    for name in _COLUMNS:
        columns = [getattr(part, name) for part in parts]
        fields[name] = None if any(c is None for c in columns) else np.concatenate(columns)
    if any(part.bvecs is not None and not part.baselines.all() for part in parts):
        vectors = [np.zeros((len(p), 3)) if p.bvecs is None else p.bvecs for p in parts]
        fields["bvecs"] = np.concatenate(vectors)
    for name in ("notices", "_timing_notices", "_timing_faults"):
        fields[name] = tuple(dict.fromkeys(text for p in parts for text in getattr(p, name)))
    frames = {table_frame(part) for part in parts if part.bvecs is not None}
    whole = _unchecked(fields | {"_table_frame": frames.pop() if len(frames) == 1 else "world"})
    found = find_baselines(whole.bvals, None if whole.bvecs is None else whole._lacks_vector)
    notices = (*whole.notices, *_high_baseline_notices(whole.bvals, found & ~whole.baselines))
    return whole._replace(baselines=whole.baselines | found, notices=notices)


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
    """Plain lists for a JSON file. A table of linear encoding has no "b_delta"."""
    columns = {name: getattr(acquisition, name) for name in _COLUMNS}
    if (acquisition.b_delta == LINEAR).all():
        del columns["b_delta"]
    return {name: None if values is None else values.tolist() for name, values in columns.items()}


def from_record(record: dict[str, Any]) -> Acquisition:
    """The acquisition that `to_record` stored, exactly as it was."""
    record = {"b_delta": None} | record
    return _unchecked(
        {name: None if record[name] is None else np.array(record[name]) for name in _COLUMNS}
    )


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
