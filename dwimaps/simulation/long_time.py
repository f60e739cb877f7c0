"""The long-time diffusivities of a lattice of coated cylinders."""

from numpy.typing import ArrayLike

from dwimaps.core.arrays import Array, as_floats, as_number
from dwimaps.core.errors import InputError, one_of
from dwimaps.simulation.substrate import DENSEST, compartment_volumes


def sen_basser(
    lattice: str,
    density: float,
    g_ratio: float,
    diffusivity: ArrayLike,
    concentration: ArrayLike = (1.0, 1.0, 1.0),
) -> tuple[float, float]:
    """The diffusivities (along, across) the fibres at long times, with no membranes, in µm²/ms.

    With s = cD, φ the density and ⟨·⟩ the mean by area (Sen and Basser, Biophys J 2005):

        along  = ⟨s⟩ / ⟨c⟩
        across = s_extra (1 − 2φ / (Γ₁ + φ − tail)) / ⟨c⟩

    Γ_n is a coated cylinder's inverse polarisability of order n, and the tail holds Rayleigh's
    lattice sums up to n = 11. It loses accuracy as the cylinders come close to touching.

    Args:
        lattice: "hexagonal" or "square".
        density: the fibres' share of the area, sheaths included.
        g_ratio: inner radius over outer radius.
        diffusivity: D of (intra, myelin, extra) in µm²/ms.
        concentration: c of the same three.
    """
    one_of("lattice", lattice, ["hexagonal", "square"])
    phi = as_number(density, "density", 0, DENSEST[lattice])
    g = as_number(g_ratio, "g_ratio", 0, 1)
    c = _three(concentration, "concentration")
    s = c * _three(diffusivity, "diffusivity")
    if s[2] == 0:
        raise InputError("The last diffusivity and concentration, of extra, must be above 0.")
    # 1/Γ_n stays finite where a fibre matches the bath.
    p = {n: _polarisability(s, g, n) for n in (1, 3, 5, 7, 11)}
    if lattice == "hexagonal":
        tail = 0.075422 * phi**6 * p[5] / (1 - 1.060283 * phi**12 * p[5] * p[7])
        tail += 0.000076 * phi**12 * p[11]
    else:
        tail = 0.305827 * phi**4 * p[3] / (1 - 1.402958 * phi**8 * p[3] * p[5])
        tail += 0.013362 * phi**8 * p[7]
    volumes = compartment_volumes(phi, g)
    across = s[2] * (1 - 2 * phi * p[1] / (1 + p[1] * (phi - tail)))
    return float(volumes @ s / (volumes @ c)), float(across / (volumes @ c))


def _three(values: ArrayLike, name: str) -> Array:
    numbers = as_floats(values, name)
    if numbers.shape != (3,):
        raise InputError(f"{name} must be three numbers: intra, myelin and extra.")
    for number in numbers:
        as_number(number, name, 0)
    return numbers


def _polarisability(s: Array, g: float, order: int) -> float:
    """1/Γ_n, from the conductivity of the uniform cylinder that acts like the coated one."""
    core, sheath, bath = s
    if g == 1 or sheath == 0:
        uniform = core if g == 1 else 0.0
    else:
        contrast = (core - sheath) / (core + sheath) * g ** (2 * order)
        uniform = sheath * (1 + contrast) / (1 - contrast)
    return float((bath - uniform) / (bath + uniform))
