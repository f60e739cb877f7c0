"""Writing an acquisition as the files that lie beside an image."""

from pathlib import Path

import numpy as np

from dwimaps.core.acquisition import Acquisition, is_linear
from dwimaps.core.arrays import Array
from dwimaps.io.files import PathLike, as_path, write_json, write_text
from dwimaps.io.frames import table_to_world
from dwimaps.io.sidecar import TIME_KEYS, shift_decimal


def write_tables(stem: PathLike, acquisition: Acquisition, affine: Array | None) -> list[Path]:
    """Write stem.bval, stem.bvec in FSL's frame and stem.json in seconds, for `load` to read.

    stem.bshape is written only for shapes other than linear. No affine stands for the identity,
    as it does in `write_image`.
    """
    bval, bvec, sidecar = (Path(f"{as_path(stem)}.{end}") for end in ("bval", "bvec", "json"))
    world = np.zeros((len(acquisition), 3)) if acquisition.bvecs is None else acquisition.bvecs
    vectors = world @ table_to_world(np.eye(4) if affine is None else affine, "fsl")
    fields = {}
    for name, keys in TIME_KEYS.items():
        if (times := getattr(acquisition, name)) is not None:
            seconds = shift_decimal(times, -3)
            fields[keys[0]] = seconds if np.ptp(seconds) else seconds[0]
    write_text(bval, _line(acquisition.bvals))
    write_text(bvec, "".join(map(_line, vectors.T)))
    write_json(sidecar, fields)
    if is_linear(acquisition):
        return [bval, bvec, sidecar]
    write_text(bshape := bval.with_suffix(".bshape"), _line(acquisition.b_delta))
    return [bval, bvec, sidecar, bshape]


def _line(values: Array) -> str:
    # Adding 0 turns −0 into 0. Keeping every ".0" stops 1.234 from looking like thousands.
    return " ".join(repr(value + 0.0) for value in values.tolist()) + "\n"
