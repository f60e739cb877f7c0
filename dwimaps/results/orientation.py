"""Vectors and tensors as FSL's tools read them, and what a map's header says of its frame."""

from dataclasses import replace

import numpy as np

from dwimaps.core.arrays import Array, spiral_directions
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import IMAGE_UNIT
from dwimaps.io.frames import table_to_world
from dwimaps.models.formula import SECOND_AXIS
from dwimaps.models.qti import COVARIANCES
from dwimaps.models.settings import DIRECTION
from dwimaps.numerics.frames import signed
from dwimaps.numerics.monomials import ELEMENTS, monomials
from dwimaps.results.record import ARBITRARY, FSL_FORMAT, FitRecord, ModelOutput, map_info

FSL_ELEMENTS = ("xx", "xy", "xz", "yy", "yz", "zz")
# color_FA is not among them: its colours stand for the anatomy's axes in every tool.
_RANKS = {"V1": 1, DIRECTION: 1, SECOND_AXIS: 1, "tensor": 2, "kurtosis_tensor": 4}
_RANKS |= dict(zip(COVARIANCES, (4, 2), strict=True))
_FSL_ORDER = [ELEMENTS[2].index(element) for element in FSL_ELEMENTS]


def rank_of(name: str) -> int:
    """1 for a map of vectors, 2 or 4 for one of tensors, and 0 for one that no frame changes."""
    return _RANKS.get(name.removeprefix(ARBITRARY), 0)


def mark_as_fsl(record: FitRecord, affine: Array | None) -> None:
    """Have a record describe maps in the bvec frame of a scan with this (4, 4) affine."""
    record["format"] = FSL_FORMAT
    record["bvec_to_world"] = table_to_world(affine, "fsl").tolist()
    for name, entry in record["maps"].items():
        if rank_of(name):
            meaning = entry["meaning"].replace("world coordinates", "FSL's bvec frame")
            entry["meaning"] = meaning.replace(" ".join(ELEMENTS[2]), " ".join(FSL_ELEMENTS))


def to_stored_frame(name: str, rows: Array, record: FitRecord) -> Array:
    """(voxels, …) rows in world coordinates, in the frame and order that the record asks for."""
    if "bvec_to_world" not in record or not (rank := rank_of(name)):
        return rows
    turned = _turned(rows, rank, np.array(record["bvec_to_world"]).T)
    return turned[:, _FSL_ORDER] if rank == 2 else turned


def to_world_frame(name: str, rows: Array, record: FitRecord) -> Array:
    """The inverse of `to_stored_frame`."""
    if "bvec_to_world" not in record or not (rank := rank_of(name)):
        return rows
    ordered = rows[:, np.argsort(_FSL_ORDER)] if rank == 2 else rows
    return _turned(ordered, rank, np.array(record["bvec_to_world"]))


def with_world_axes(output: ModelOutput) -> ModelOutput:
    """For pictures, whose colours stand for left–right, back–front and down–up."""
    rows = {
        name: to_world_frame(name, values, output.record) if rank_of(name) == 1 else values
        for name, values in output.maps.rows.items()
    }
    return replace(output, maps=replace(output.maps, rows=rows))


def _turned(rows: Array, rank: int, rotation: Array) -> Array:
    """The rows in the frame where each vector v reads `rotation @ v`."""
    if rank == 1:
        return signed(rows @ rotation.T).astype(rows.dtype)
    # A tensor's values along enough directions determine it, and do not depend on the frame.
    directions = spiral_directions(60)
    matrix = np.linalg.lstsq(monomials(directions @ rotation.T, rank), monomials(directions, rank))[
        0
    ]
    return rows @ matrix.T.astype(rows.dtype)


def header_description(name: str, record: FitRecord, info: MapInfo | None = None) -> str:
    """A map's unit and frame, for its NIfTI header. `info` stands in for the record's."""
    info = info or map_info(record["maps"][name])
    unit = {"": "no unit", IMAGE_UNIT: "in the scan's unit"}.get(info.unit, f"in {info.unit}")
    parts, rank = [f"{name}, {unit}"], rank_of(name)
    is_fsl = rank > 0 and "bvec_to_world" in record
    if is_fsl:
        parts.append("FSL bvec frame")
    elif rank or name == "color_FA" or "world coordinates" in info.meaning:
        parts.append("world frame (RAS)" if record["inputs"]["has_affine"] else "the table's frame")
    if rank == 2:
        parts.append(" ".join(FSL_ELEMENTS if is_fsl else ELEMENTS[2]))
    if rank == 4:
        parts.append("MRtrix's order")
    return "; ".join(parts)
