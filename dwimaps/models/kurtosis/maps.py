"""Scalar maps of the kurtosis tensor. Along a unit vector n, K(n) = MD² W(n) / D(n)².

MK is the mean of K over the sphere, and RK that over the circle across the principal axis (Jensen
and Helpern 2010; Tabesh et al. 2011). The usual closed form of MK is singular where eigenvalues
meet. Writing 1/D² as ∫ t exp(−tD) dt gives one smooth integral that holds everywhere:

    ⟨n_i² n_j² / D²⟩ = (1 + 2δ_ij)/4 ∫ t dt / [(1 + tλ_i)(1 + tλ_j) √∏(1 + tλ_k)]
"""

import numpy as np

from dwimaps.core.arrays import Array, Vector
from dwimaps.core.jit import helper, plain_kernel
from dwimaps.models.kurtosis.quartic import contract, form
from dwimaps.models.model import Values
from dwimaps.numerics.monomials import multiplicities
from dwimaps.numerics.vectors import row_of

ISOTROPIC = np.array([1.0] * 3 + [0.0] * 6 + [1 / 3] * 3 + [0.0] * 3)

_LOG_STEP = 0.8
_NODES = np.exp(-10 + _LOG_STEP * np.arange(48))
_MULTIPLICITIES = multiplicities(4)


def kurtosis_scalars(quartics: Array, eigenvalues: Array, frames: Array) -> Values:
    """MK, AK, RK, MKT and KFA, from (voxels, 15) elements of MD² W and the tensor's eigensystem.

    What needs a zero eigenvalue's reciprocal is NaN.
    """
    quartics = np.ascontiguousarray(quartics)
    found = np.empty((5, len(quartics)))
    _scalars_of_all(quartics, eigenvalues, frames, found)
    return dict(zip(("MK", "AK", "RK", "MKT", "KFA"), found, strict=True))


@plain_kernel
def _scalars_of_all(quartics: Array, eigenvalues: Array, frames: Array, out: Array) -> None:
    for voxel in range(len(quartics)):
        out[0, voxel], out[1, voxel], out[2, voxel] = _apparent(
            quartics[voxel], eigenvalues[voxel], frames[voxel]
        )
        out[3, voxel], out[4, voxel] = _of_tensor(quartics[voxel], eigenvalues[voxel])


@helper
def _apparent(v: Array, eigenvalues: Array, frame: Array) -> tuple[float, float, float]:
    e1, e2, e3 = row_of(frame, 0), row_of(frame, 1), row_of(frame, 2)
    m1, m2, m3 = contract(v, e1), contract(v, e2), contract(v, e3)
    pure = form(m1, e1, e1), form(m2, e2, e2), form(m3, e3, e3)
    mixed = form(m1, e2, e2), form(m1, e3, e3), form(m2, e3, e3)
    l1, l2, l3 = eigenvalues[0], eigenvalues[1], eigenvalues[2]
    axial = pure[0] / l1**2 if l1 > 0 else np.nan
    if not l3 > 0:
        return np.nan, axial, np.nan
    a, b = np.sqrt(l2), np.sqrt(l3)
    radial = pure[1] * (2 * a + b) / a**3 + pure[2] * (2 * b + a) / b**3 + 6 * mixed[2] / (a * b)
    return _sphere_mean(pure, mixed, l2 / l1, l3 / l1) / l1**2, axial, radial / (2 * (a + b) ** 2)


@helper
def _sphere_mean(pure: Vector, mixed: Vector, second: float, third: float) -> float:
    """The trapezoid rule in ln t, for eigenvalues in units of the first."""
    total = 0.0
    for k in range(len(_NODES)):
        t = _NODES[k]
        p, q, r = 1 + t, 1 + t * second, 1 + t * third
        x, y, z = q * r, p * r, p * q
        squares = pure[0] * x * x + pure[1] * y * y + pure[2] * z * z
        products = mixed[0] * x * y + mixed[1] * x * z + mixed[2] * y * z
        volume = p * x
        total += t * t * (squares + 2 * products) / (volume * volume * np.sqrt(volume))
    return 0.75 * _LOG_STEP * total


@helper
def _of_tensor(v: Array, eigenvalues: Array) -> tuple[float, float]:
    """MKT (Hansen et al. 2013) and KFA (Glenn et al. 2015)."""
    mean = (v[0] + v[1] + v[2] + 2 * (v[9] + v[10] + v[11])) / 5
    size, departure = 0.0, 0.0
    for k in range(len(ISOTROPIC)):
        size += _MULTIPLICITIES[k] * v[k] ** 2
        departure += _MULTIPLICITIES[k] * (v[k] - mean * ISOTROPIC[k]) ** 2
    diffusivity = (eigenvalues[0] + eigenvalues[1] + eigenvalues[2]) / 3
    return mean / diffusivity**2 if diffusivity > 0 else np.nan, np.sqrt(
        departure / size
    ) if size > 0 else 0.0
