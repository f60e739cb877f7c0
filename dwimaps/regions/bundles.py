"""Bundles whose streamlines have one number of points, and all run the same way."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.io.tracts import read_tracts
from dwimaps.report.wording import listed

_OUTLINE_POINTS = 12
_MOST_SAMPLED = 500


@dataclass(frozen=True, eq=False)
class Bundle:
    """`streamlines` is (streamlines, points, 3), in RAS and mm."""

    name: str
    path: Path
    streamlines: Array

    @property
    def span(self) -> Array:
        """(3,) from the mean of the first points to that of the last, in mm."""
        return (self.streamlines[:, -1] - self.streamlines[:, 0]).astype(np.float64).mean(axis=0)

    def sample(self) -> Array:
        """(N, 3) the points of a few streamlines, which are enough to tell where it lies."""
        step = -(-len(self.streamlines) // _MOST_SAMPLED)
        return self.streamlines[::step].reshape(-1, 3)


def read_bundles(name: str, path: Path, points: int, notices: list[str]) -> Iterator[Bundle]:
    """A file's bundles, with `points` evenly along each streamline.

    Point 0 is the left, back or lower end, by the axis along which the ends lie furthest apart.
    Empty bundles are refused last, so that a caller can keep the others.
    """
    from dipy.tracking.streamlinespeed import set_number_of_points

    groups = read_tracts(path, notices)
    for group, lines in groups.items():
        if not lines:
            continue
        lines = [line.astype(np.float32) for line in lines]
        resampled = np.array(set_number_of_points(lines, nb_points=points))
        outlines = np.array(set_number_of_points(lines, nb_points=_OUTLINE_POINTS))
        backwards = _against_the_rest(outlines)
        resampled[backwards] = resampled[backwards, ::-1]
        bundle = Bundle(f"{name}_{group}" if group else name, path, resampled)
        is_forward = bundle.span[main_axis([bundle.span])] >= 0
        yield bundle if is_forward else Bundle(bundle.name, path, resampled[:, ::-1])
    if empty := [group for group, lines in groups.items() if not lines]:
        where = f" in {listed(empty)}" if any(empty) else ""
        raise InputError(f"{path} holds no streamlines{where}. Track it again, or leave it out.")


def main_axis(spans: list[Array]) -> int:
    """0, 1 or 2 for x, y or z: that along which bundles of these (3,) spans reach furthest."""
    return int(np.abs(spans).mean(axis=0).argmax())


def _against_the_rest(outlines: Array) -> Array:
    """(streamlines,) which of the (streamlines, points, 3) run against the bundle's mean course.

    That is their first principal axis, which neither their order nor a stray one decides.
    """
    # Reversing a streamline changes the sign of this, and its place in space drops out.
    courses = (outlines - outlines[:, ::-1]).reshape(len(outlines), -1).astype(np.float64)
    mean_course = np.linalg.eigh(courses.T @ courses)[1][:, -1]
    return courses @ mean_course < 0
