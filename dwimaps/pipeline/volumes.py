"""Opening a scan, and choosing which of its volumes to use."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, timing_fault, trace_images, with_baselines_up_to
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.gradients import name_volumes
from dwimaps.core.notice import note
from dwimaps.core.option import AUTO
from dwimaps.core.scan import Scan
from dwimaps.estimators.samples import check_echo_groups
from dwimaps.io.header import ImageLike
from dwimaps.io.load import load
from dwimaps.options.declared import Options, TableOptions, given
from dwimaps.pipeline.noise_scans import left_out_notice
from dwimaps.preprocess.gain import as_ranges
from dwimaps.quality.b_range import volumes_up_to

ScanLike = Scan | ImageLike | Sequence[ImageLike]

_SAME_TIME = 0.01  # relative
_SAME_B = 1.01


class Volumes(NamedTuple):
    """The indices of the volumes in use, their acquisition, and what the user should know."""

    indices: Array
    acquisition: Acquisition
    notices: list[str]


def open_scan(scan: ScanLike, options: Options) -> Scan:
    """The scan itself, or that of one or more images."""
    tables = given(options, TableOptions)
    if isinstance(scan, np.ndarray):
        raise InputError("An array needs its acquisition: pass dwimaps.Scan(array, acquisition).")
    if isinstance(scan, list | tuple) and any(isinstance(part, Scan) for part in scan):
        raise InputError("Only images are joined. Give a list of their paths or nibabel images.")
    if not isinstance(scan, Scan):
        return load(scan, **tables, baseline_b=options["baseline_b"])
    if tables:
        raise InputError(
            f"{min(tables)} applies when a file is read. Give it to dwimaps.load or to "
            "dwimaps.Acquisition instead."
        )
    if options["baseline_b"] is None:
        return scan
    return Scan(scan._source, with_baselines_up_to(scan.acquisition, options["baseline_b"]))


def refuse_gain_options(options: Options) -> None:
    """For a protocol without a scan."""
    if options["drift"] or options["gain"] != AUTO:
        raise InputError("--gain and --drift need a scan's samples. Leave them out.")


def scan_name_of(scan: Scan) -> str:
    """What messages call the scan."""
    return str(scan._source.path or "The scan")


def choose_volumes(acquisition: Acquisition, options: Options, scan_name: str) -> Volumes:
    """All but trace images, noise scans, and those that the options leave out."""
    acquisition = with_baselines_up_to(acquisition, options["baseline_b"])
    traces, weighted = trace_images(acquisition), ~acquisition.baselines
    kept, notices, limits = ~traces, list[str](), []
    if traces.any():
        notices.append(
            note(
                f"Left out {name_volumes(traces)}: b is above 50 but the vector is zero, as in a "
                "trace image that the scanner has computed."
            )
        )
    if options["exclude"]:
        excluded = _excluded(acquisition, options["exclude"], scan_name)
        kept &= ~excluded
        noun, listed = "volumes" if excluded.sum() > 1 else "volume", np.flatnonzero(excluded)
        notices.append(note(f"Left out {noun} {as_ranges(listed)} as asked, counting from 0."))
    if options["noise_scans"]:
        empty = np.isin(np.arange(len(kept)), options["noise_scans"])
        kept &= ~empty
        notices.append(left_out_notice(empty))
    usable = kept.copy()
    if options["b_max"] not in (None, AUTO):
        kept &= volumes_up_to(acquisition, float(options["b_max"] or 0), _SAME_B)
        limits.append(f"b up to {options['b_max']:g} s/mm²")
        if not (kept & weighted).any():
            raise InputError(
                f"{scan_name}: --b-max {options['b_max']:g} leaves no diffusion-weighted volume; "
                f"the lowest b is {acquisition.bvals[weighted & usable].min():g} s/mm². Raise it."
            )
    if options["diffusion_time"] is not None:
        kept &= ~weighted | _at_diffusion_time(
            acquisition, kept, options["diffusion_time"], scan_name
        )
        limits.append(f"a diffusion time of {_as_typed(options['diffusion_time'])} ms")
    if (usable & ~kept).any():
        notices.append(
            note(f"Using {kept.sum()} of {len(kept)} volumes, for {' and '.join(limits)}.")
        )
    try:
        check_echo_groups(acquisition[kept])
    except InputError as error:
        raise InputError(f"{scan_name}: {error}") from None
    return Volumes(np.flatnonzero(kept), acquisition[kept], notices)


def _excluded(acquisition: Acquisition, numbers: Any, scan_name: str) -> Array:
    """(N,) whether each volume is among these `numbers`."""
    count = len(acquisition)
    if beyond := [number for number in numbers if number >= count]:
        raise InputError(
            f"{scan_name} has the volumes 0 to {count - 1}, but --exclude names "
            f"{as_ranges(beyond)}. Count from 0."
        )
    excluded = np.isin(np.arange(count), numbers)
    if (excluded | acquisition.baselines | trace_images(acquisition)).all():
        raise InputError(f"{scan_name}: --exclude leaves no diffusion-weighted volume. Keep some.")
    return excluded


def _at_diffusion_time(acquisition: Acquisition, kept: Array, wanted: Any, scan_name: str) -> Array:
    """`wanted` is Δ, or (δ, Δ)."""
    wanted = np.atleast_1d(wanted)
    columns = [acquisition.small_delta, acquisition.big_delta][-len(wanted) :]
    if any(column is None for column in columns):
        raise InputError(
            f"{scan_name}: --diffusion-time needs each volume's timing, and none is given. "
            f"{timing_fault(acquisition)}".rstrip()
        )
    times, candidates = np.array(columns).T, kept & ~acquisition.baselines
    near = np.isclose(times, wanted, rtol=_SAME_TIME).all(axis=1)
    if not (near & candidates).any():
        present = map(_as_typed, np.unique(times[candidates].round(4), axis=0))
        raise InputError(
            f"{scan_name} has no volume timed {_as_typed(wanted)} ms. "
            f"Choose --diffusion-time from {', '.join(present)}."
        )
    return near


def _as_typed(timing: Any) -> str:
    """Δ or δ/Δ."""
    return "/".join(f"{time:g}" for time in np.atleast_1d(timing))
