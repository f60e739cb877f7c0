"""Leaving out noise scans. They show only once the samples are read, so the run starts again."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import name_volumes
from dwimaps.core.notice import Notice, note
from dwimaps.options.declared import Options
from dwimaps.preprocess.gain import as_ranges

Outcome = TypeVar("Outcome")

_FINDING = "listed as unweighted but hold no signal, as in a noise scan"


class NoiseScansError(InputError):
    """Some of a scan's baselines hold only noise.

    Attributes:
        volumes: their numbers in the scan.
    """

    volumes: tuple[int, ...] = ()


def noise_scans_error(chosen: Array, scan_name: str) -> NoiseScansError:
    """The refusal of these (N,) volumes, where the run cannot start again without them."""
    numbers = np.flatnonzero(chosen)
    error = NoiseScansError(
        f"{scan_name}: the samples of {name_volumes(chosen)} are {_FINDING}. Leave them out with "
        f"--exclude {as_ranges(numbers)}."
    )
    error.volumes = tuple(numbers.tolist())
    return error


def left_out_notice(chosen: Array) -> Notice:
    """For (N,) volumes that were found to be noise scans."""
    return note(f"Left out {name_volumes(chosen)}, whose samples are {_FINDING}.")


def without_noise_scans(run: Callable[[Options], Outcome], options: Options) -> Outcome:
    """The outcome of a run that selects a scan's samples, repeated without any noise scans."""
    while True:
        try:
            return run(options)
        except NoiseScansError as error:
            found = error.volumes
        # Outside the handler, whose traceback holds on to the samples.
        options = {**options, "noise_scans": (*(options["noise_scans"] or ()), *found)}
