"""Several series on one grid as one scan, whose samples stay in their files."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from dwimaps.core.acquisition import (
    TIMES,
    Acquisition,
    concatenate,
    encoding_shapes,
    timing_fault,
    with_notices,
)
from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import LINEAR
from dwimaps.core.errors import InputError
from dwimaps.core.grid import to_rows
from dwimaps.core.notice import note, warning
from dwimaps.core.scan import Series, Source
from dwimaps.io.geometry import describe_grid, is_same_grid, reorient
from dwimaps.io.sidecar import TIME_KEYS
from dwimaps.io.streams import allocate, check_memory


def join(
    sources: Sequence[Source], acquisitions: Sequence[Acquisition]
) -> tuple[Source, Acquisition]:
    """The series' volumes in turn, on the first one's grid."""
    names = [s.path.name if s.path else f"image {k + 1}" for k, s in enumerate(sources)]
    source = JoinedSource([on_grid_of(sources[0], other) for other in sources])
    spans = [
        f"{name} ({series.volumes[0]} to {series.volumes[-1]})"
        for name, series in zip(names, source.series, strict=True)
    ]
    notices: list[str] = [
        note(f"Joined {len(sources)} series, whose volumes are: {', '.join(spans)}.")
    ]
    files = [part.path.resolve() for part in sources if part.path]
    if len(set(files)) < len(files):
        notices.append(
            warning("One file is given more than once, so its volumes count as repeats.")
        )
    for time in TIMES:
        acquisitions = _complete_time(acquisitions, time, names, notices)
    return source, with_notices(concatenate(acquisitions), notices)


def _complete_time(
    parts: Sequence[Acquisition], time: str, names: list[str], notices: list[str]
) -> Sequence[Acquisition]:
    """Deal with a time that only some series state. Joining then drops one that is incomplete."""
    if all(getattr(part, time) is None for part in parts):
        return parts
    if time != "echo_time":  # A baseline has no pulses to time.
        parts = [
            part._replace(**{time: np.zeros(len(part))}) if part.baselines.all() else part
            for part in parts
        ]
        parts = _timed_as_the_linear(parts, time)
    columns = [getattr(part, time) for part in parts]
    lacking = [name for name, column in zip(names, columns, strict=True) if column is None]
    if lacking:
        stated = np.concatenate([column for column in columns if column is not None])
        fault = f"{TIME_KEYS[time][0]} is not stated for {' and '.join(lacking)}"
        is_set_aside = time != "echo_time" and any(map(timing_fault, parts))
        if len(np.unique(stated[stated > 0].round(4))) > 1 and not is_set_aside:
            raise InputError(f"{fault}, and varies in the other series. Add it to the sidecar.")
        notices.append(
            warning(
                f"{fault}, so it counts as unknown, and the same, in every series.",
                "Add it to the sidecar if it differs, or if a model needs it.",
            )
        )
    return parts


def _timed_as_the_linear(parts: Sequence[Acquisition], time: str) -> Sequence[Acquisition]:
    """Other shapes have no δ or Δ, and no model asks them for one. That must not cost the rest."""
    stated = [own.max() for part in parts if (own := getattr(part, time)) is not None]
    return [
        part._replace(**{time: np.full(len(part), max(stated))})
        if getattr(part, time) is None and LINEAR not in encoding_shapes(part) and max(stated)
        else part
        for part in parts
    ]


def on_grid_of(first: Source, other: Source) -> Source:
    """The other series with its axes in the first one's order; refused if its voxels differ."""
    if is_same_grid(other.grid, first.grid):
        return other
    if reorient(np.empty(other.grid.shape, bool), other.grid, first.grid) is not None:
        return _ReorientedSource(other, first)
    raise InputError(
        f"{other.path or 'A series'} is on another grid than {first.path or 'the first'}: it has "
        f"{describe_grid(other.grid)}, against {describe_grid(first.grid)}. Register and resample "
        "the series to one grid, rotating their vectors too, or fit them apart."
    )


class _ReorientedSource(Source):
    """A series of the same voxels as another, stored with its axes flipped or permuted."""

    def __init__(self, origin: Source, like: Source) -> None:
        self._origin = origin
        self.grid, self.volume_count = like.grid, origin.volume_count
        self.inherit(origin)

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        for volume in self._origin.volumes(indices):
            yield np.asarray(reorient(volume, self._origin.grid, self.grid))

    def table(self, mask: Array, indices: Array) -> Array:
        table = allocate((int(mask.sum()), len(indices)), np.float32, self.path)
        for column, volume in enumerate(self.volumes(indices)):
            table[:, column] = to_rows(volume, mask)
        return table


class JoinedSource(Source):
    """The volumes of several sources on one grid, in turn."""

    def __init__(self, parts: Sequence[Source]) -> None:
        edges = [0, *accumulate(part.volume_count for part in parts)]
        self._parts = tuple(parts)
        self._joined = tuple(
            Series(part.path, range(*ends))
            for part, ends in zip(parts, pairwise(edges), strict=True)
        )
        self.grid, self.volume_count, self.path = parts[0].grid, edges[-1], parts[0].path
        self.tables = tuple(dict.fromkeys(table for part in parts for table in part.tables))
        self.notices = tuple(notice for part in parts for notice in part.notices)

    def _shares(self, indices: Sequence[int] | Array) -> Iterator[tuple[Source, slice, Array]]:
        """Each part that holds some of these rising indices: which, and their numbers in it."""
        for part, (_, volumes) in zip(self._parts, self.series, strict=True):
            share = slice(*np.searchsorted(indices, [volumes.start, volumes.stop]))
            if len(own := np.asarray(indices)[share] - volumes.start):
                yield part, share, own

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        for part, _, own in self._shares(indices):
            yield from part.volumes(own)

    def table(self, mask: Array, indices: Array) -> Array:
        table = allocate((int(mask.sum()), len(indices)), np.float32, "the joined series")
        for part, share, own in self._shares(indices):
            part.fill(table[:, share], mask, own)
        return table

    def array(self) -> Array:
        check_memory(4 * math.prod(self.grid.shape) * self.volume_count, "the joined series")
        return super().array()
