"""The walkers' state, in blocks that step together."""

from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.substrate import Tissue

LANES = 64  # One bit each, in a mask
OBSTACLES = 3

_FLOATS = (
    *("x", "y", "z"),  # µm; never wrapped into the box
    *("step_x", "step_y", "step_z"),  # the present step, for unit diffusivity and time
    *("sum_x", "sum_y", "sum_z"),  # of the positions so far in this stretch of time
    *("root_d", "rate"),  # √D and 1/T2 of its medium
    "decay",  # the integral of 1/T2 along its path
)


def block_type(*own: tuple[Any, ...]) -> np.dtype:
    """With a walk's own fields, each as its name, its type and any sizes before the lanes'.

    One record holds a block, so the compiler knows that its rows cannot overlap.
    """
    fields = [*((name, "f8") for name in _FLOATS), *own, ("key", "u8"), ("medium", "i8")]
    return np.dtype([(name, kind, (*sizes, LANES)) for name, kind, *sizes in fields])


BLOCK = block_type(
    *((f"circle_{part}", "f8") for part in "xyr"),  # see surroundings.py
    ("fibre_r", "f8"),  # the outer radius of the fibre that it is in, if any, or of the sphere
    *((f"obstacle_{part}", "f8", OBSTACLES) for part in "xyr"),
)


def new_blocks(
    kind: np.dtype,
    fields: dict[str, Any],
    tissue: Tissue,
    medium: int,
    random: np.random.Generator,
) -> Array:
    """Walkers of one medium with these (count,) fields. Spare lanes have no diffusivity."""
    count = len(fields["x"])
    fields = fields | {
        "key": random.integers(2**64, size=count, dtype=np.uint64),
        "medium": medium,
        "root_d": np.sqrt(tissue.column("diffusivity")[medium]),
        "rate": 1 / tissue.column("t2")[medium],
    }
    blocks = np.zeros(-(-count // LANES), kind)
    for name, values in fields.items():
        blocks[name].flat[:count] = values
    return blocks


def read_field(blocks: Array, name: str, count: int) -> Array:
    """(count,) one field of every walker."""
    return blocks[name].reshape(-1)[:count]
