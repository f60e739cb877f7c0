"""The kinds of voxel that `axons` is trained on. docs/axons.md gives the source of each range."""

from dataclasses import replace

from dwimaps.core.prior import Prior
from dwimaps.models.tissue import Fibres, Kind

_TRACTS = Fibres((0.1, 0.6), parallel_share=0.15)
_NEUROPIL = Fibres((0.35, 1.0), parallel_share=0.0)

_WHITE = {
    "f": Prior(0.25, 0.88),
    "f_cells": Prior(0.0, 0.12, "skewed"),
    "R_cells": Prior(2.0, 7.0),
    "R": Prior(0.4, 5.0, "log"),
    "permeability": Prior(0.0, 0.004, "skewed"),
    "D_in": Prior(1.6, 2.9),
    "D_ex": Prior(1.2, 2.6),
    "tortuosity": Prior(0.5, 1.3),
    "hindrance": Prior(0.75, 1.1),
}
# Myelin keeps water in for hundreds of ms, which in a thin axon means a tighter wall.
_THIN = _WHITE | {"R": Prior(0.4, 1.7, "log"), "permeability": Prior(0.0, 0.0015, "skewed")}
_MEDIUM = _WHITE | {"R": Prior(1.7, 5.0, "log"), "permeability": Prior(0.0, 0.006, "skewed")}
_WIDE = _WHITE | {
    "f": Prior(0.1, 0.8),
    "R": Prior(1.5, 7.0),
    "permeability": Prior(0.0, 0.08, "skewed"),
    "D_in": Prior(1.2, 3.0),
    "D_ex": Prior(1.2, 3.0),
}
# Demyelination leaves the axons, but lets their water out.
_LEAKY = _WIDE | {"f": Prior(0.35, 0.8), "permeability": Prior(0.005, 0.08)}
_GREY = {
    "f": Prior(0.15, 0.55),
    "f_cells": Prior(0.05, 0.45),
    "R_cells": Prior(4.0, 12.0),
    "R": Prior(0.3, 2.0),
    "permeability": Prior(0.002, 0.04, "log"),
    "D_in": Prior(1.5, 2.9),
    "D_ex": Prior(0.7, 1.7),
    "tortuosity": Prior(0.0, 0.3),
    "hindrance": Prior(0.7, 1.1),
}
# Loss of axons, oedema and the newborn brain: the outer space is wide, and water in it fast.
_SPARSE = _WHITE | {
    "f": Prior(0.0, 0.45),
    "f_cells": Prior(0.0, 0.35, "skewed"),
    "R_cells": Prior(2.0, 10.0),
    "permeability": Prior(0.0, 0.005, "skewed"),
    "D_in": Prior(1.2, 3.0),
    "D_ex": Prior(1.2, 3.0),
    "hindrance": Prior(0.4, 1.1),
}
# Inflammation and tumours.
_CELLULAR = _SPARSE | {
    "f": Prior(0.0, 0.6, "skewed"),
    "f_cells": Prior(0.1, 0.75),
    "R_cells": Prior(2.0, 12.0),
    "D_ex": Prior(0.9, 2.8),
    "tortuosity": Prior(0.0, 1.3),
    "hindrance": Prior(0.6, 1.1),
}
# Ischaemia beads the axons and swells the cells.
_BEADED = _WHITE | {
    "f": Prior(0.15, 0.88),
    "f_cells": Prior(0.0, 0.3, "skewed"),
    "R_cells": Prior(2.0, 10.0),
    "D_in": Prior(0.4, 1.6),
    "D_ex": Prior(0.5, 1.6),
    "tortuosity": Prior(0.2, 1.3),
}
_KINDS = (
    Kind("thin axons", 0.15, _THIN, _TRACTS),
    Kind("medium axons", 0.12, _MEDIUM, _TRACTS),
    Kind("medium axons, walked", 0.1, _MEDIUM, _TRACTS, is_walked=True),
    Kind("wide axons", 0.2, _WIDE, _TRACTS, is_walked=True),
    Kind("leaky axons", 0.05, _LEAKY, _TRACTS, is_walked=True),
    Kind("grey matter", 0.08, _GREY, _NEUROPIL),
    Kind("few axons", 0.14, _SPARSE, _TRACTS),
    Kind("many cells", 0.08, _CELLULAR, _TRACTS),
    Kind("beaded axons", 0.05, _BEADED, _TRACTS),
    Kind("anything", 0.03),
)
_NEARLY_SEALED = {"permeability": Prior(0.0, 0.01, "skewed")}


def kinds_of_voxel(has_one_time: bool) -> tuple[Kind, ...]:
    """With one Δ, leaky axons look like fewer axons, so walked ones are taken as nearly sealed."""
    return tuple(
        replace(kind, priors={**kind.priors, **_NEARLY_SEALED})
        if has_one_time and kind.is_walked
        else kind
        for kind in _KINDS
    )
