"""What a simulation's configuration gives as files or in place: its sequence, and its image."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dwimaps.core.acquisition import Acquisition, retimed, timing_fault, timing_notices
from dwimaps.core.errors import InputError
from dwimaps.io.files import as_path
from dwimaps.io.microscopy import read_label_image
from dwimaps.io.tables import read_acquisition
from dwimaps.io.text import read_numbers
from dwimaps.simulation.config_section import ConfigSection
from dwimaps.simulation.sequence import Sequence, pulsed
from dwimaps.simulation.waveform import sampled

_FILES = ("scheme", "bval", "bvec", "grad", "sidecar")
_OPTIONS = ("small_delta", "big_delta", "bvec_length")
_WAVEFORM = ("waveform", "waveform_step")


def read_sequence(given: Any, folder: Path, relaxes: bool, notices: list[str]) -> Sequence:
    """The sequence that a table or an Acquisition describes. Files are relative to `folder`."""
    if not isinstance(given, Acquisition):
        table = ConfigSection(given, "acquisition", (*_FILES, *_OPTIONS, "echo_time", *_WAVEFORM))
        if any(key in table for key in _WAVEFORM):
            return _waveform(table, folder, notices)
        given = _acquisition(table, folder)
    if fault := timing_fault(given):
        raise InputError(fault)
    notices += [*given.notices, *timing_notices(given)]
    return pulsed(given, relaxes, notices)


def with_image(config: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """With a `LabelImage` for any image of the substrate. A file is relative to `folder`."""
    substrate = config.get("substrate")
    if not isinstance(substrate, Mapping) or substrate.get("kind") != "image":
        return config
    if (given := substrate.get("image")) is None:
        return config
    image = read_label_image(folder / as_path(given) if _is_path(given) else given)
    return {**config, "substrate": {**substrate, "image": image}}


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _waveform(table: ConfigSection, folder: Path, notices: list[str]) -> Sequence:
    if others := [key for key in table.values if key not in _WAVEFORM]:
        raise InputError(
            f"The acquisition has both a waveform and {', '.join(others)}. A waveform is the "
            "whole sequence, so keep one or the other."
        )
    samples, step = table.get("waveform"), table.number("waveform_step", 1e-5, 1000)
    return sampled(
        read_numbers(folder / as_path(samples)) if _is_path(samples) else samples, step, notices
    )


def _acquisition(table: ConfigSection, folder: Path) -> Acquisition:
    sources = {key: table.get(key) for key in _FILES if key in table}
    options = {key: table.get(key) for key in _OPTIONS if key in table}
    echo_time = table.values.get("echo_time")
    if not sources.keys() & {"scheme", "bval", "grad"}:
        raise InputError(
            "The acquisition names no gradients. Give scheme, or bval and bvec, or grad, or "
            "waveform and waveform_step."
        )
    if not any(map(_is_path, sources.values())) and sources.keys() <= {"bval", "bvec"}:
        return Acquisition(sources["bval"], sources.get("bvec"), echo_time=echo_time, **options)
    if not all(map(_is_path, sources.values())):
        raise InputError(
            "In the acquisition, scheme, grad and sidecar must name files, and bval and bvec must "
            "be both files or both lists."
        )
    files: dict[str, Any] = {key: folder / as_path(value) for key, value in sources.items()}
    acquisition = read_acquisition(**files, **options)[0]
    return acquisition if echo_time is None else retimed(acquisition, echo_time=echo_time)
