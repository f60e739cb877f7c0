"""Impermeable spheres of one radius, such as cell bodies."""

from typing import Any

import numpy as np

from dwimaps.core.parameter import DIFFUSIVITY, LENGTH, WATER_AT_ROOM_TEMPERATURE, Parameter
from dwimaps.models.compartment import Compartment
from dwimaps.models.compartments.van_gelderen import d_sph

R_SPHERE = Parameter(
    "R_sphere", (0.0, 30.0), 7.0, LENGTH, "Radius of the spheres", power=4, knee=6.0, prior=(1, 12)
)
D_SPHERE = Parameter(
    "d_sphere",
    (0.01, 10.0),
    3.0,
    DIFFUSIVITY,
    "Diffusivity inside the spheres",
    constant=True,
    fixed_value=WATER_AT_ROOM_TEMPERATURE,
)
# In ms. For longer, the walls of cell bodies cannot count as sealed (Palombo et al. 2020).
SEALED_FOR = 25.0


def sphere(b: Any, small_delta: Any, big_delta: Any, R_sphere: Any, d_sphere: Any) -> Any:
    return np.exp(-b * d_sph(R_sphere, d_sphere, small_delta, big_delta))


SPHERE = Compartment(
    "sphere",
    sphere,
    (R_SPHERE, D_SPHERE),
    role="added",
    equation="exp(−b D_sph(R_sphere, d_sphere, δ, Δ))",
    citation="Murday JS, Cotts RM. J Chem Phys 48:4938 (1968).",
)
