"""Free water."""

from typing import Any

import numpy as np

from dwimaps.core.parameter import DIFFUSIVITY, WATER_AT_ROOM_TEMPERATURE, Parameter
from dwimaps.models.compartment import Compartment

D_CSF = Parameter(
    "d_csf",
    (0.0, 10.0),
    3.0,
    DIFFUSIVITY,
    "Diffusivity of free water",
    constant=True,
    fixed_value=WATER_AT_ROOM_TEMPERATURE,
)


def csf(b: Any, d_csf: Any) -> Any:
    return np.exp(-b * d_csf)


CSF = Compartment("csf", csf, (D_CSF,), role="added", equation="exp(−b d_csf)")
