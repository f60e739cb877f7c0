"""The diffusion tensor by non-linear least squares, so that its BIC compares with the mixtures'."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import Parameter
from dwimaps.models.compartment import D_PAR
from dwimaps.models.compartments.gaussian import D_PERP1, D_PERP2, boat
from dwimaps.models.formula import FormulaModel
from dwimaps.models.labelling import order_across
from dwimaps.models.model import ANY_SHAPES, S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.starting import SearchContext, SearchState, Start
from dwimaps.models.tensor_maps import TENSOR_MAPS, tensor_maps, tensor_scalars
from dwimaps.numerics.eigen import compose, decompose
from dwimaps.numerics.frames import FRAME

PANAGIOTAKI = (
    "Panagiotaki E, Fonteijn H, Siow B, Hall MG, Price A, Lythgoe MF, Alexander DC. "
    "Two-compartment models of the diffusion MR signal in brain white matter. MICCAI (2009)."
)

# Pulsating CSF can seem to diffuse faster than free water does.
EIGENVALUES = tuple(
    replace(
        parameter,
        bounds=(0.0, 10.0),
        meaning=f"Eigenvalue {rank + 1} of the tensor",
        prior=(0.05, 3.3),
    )
    for rank, parameter in enumerate((D_PAR, D_PERP1, D_PERP2))
)


class Tensor(FormulaModel):
    """Three eigenvalues and a frame. With a fixed direction, d_par is the eigenvalue along it."""

    name = "tensor"
    summary = "The diffusion tensor, by non-linear least squares"
    equation = "S/S0 = exp(−b gᵀ D g)"
    citation = PANAGIOTAKI
    requirements = Requirements(2, tensor_rank=2)
    parameters: tuple[Parameter, ...] = (S0, *EIGENVALUES)
    ordered = (("d_perp2", "d_perp1"),)
    ordered_in_prior = (("d_perp1", "d_par"),)
    formula = staticmethod(boat)
    is_compartmental = False
    is_well_conditioned = True
    takes_shapes = ANY_SHAPES
    corrects_any_shape = True

    @property
    def maps(self) -> dict[str, MapInfo]:
        return TENSOR_MAPS

    @property
    def predictors(self) -> dict[str, Any]:
        return {"tensor": None}

    def starts(self, search: SearchState) -> Iterator[Start]:
        # Equal eigenvalues would leave the axes with no pull.
        spread = np.maximum(search.tensor.eigenvalues, 0.01) * (1.05, 1.0, 0.95)
        yield Start({p.name: value for p, value in zip(EIGENVALUES, spread.T, strict=True)})

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        order_across(values, context.limits)
        return True

    def to_scalars(self, values: Values) -> Values:
        return {S0.name: values[S0.name], **tensor_scalars(-np.sort(-eigenvalues_of(values)))}

    def to_maps(self, values: Values) -> Values:
        eigenvalues, frames = eigenvalues_of(values), values[FRAME]
        axes = frames[np.arange(len(frames)), eigenvalues.argmax(axis=1)]
        maps = tensor_maps(compose(eigenvalues, frames), -np.sort(-eigenvalues), axes)
        return {S0.name: values[S0.name], **maps}

    def from_maps(self, maps: Mapping[str, Array]) -> Values:
        eigenvalues, frames = decompose(maps["tensor"])
        # A zero eigenvalue, stored as float32, can come back a little negative.
        eigenvalues[(eigenvalues < 0) & (eigenvalues > -1e-6 * eigenvalues[:, :1])] = 0
        named = {p.name: value for p, value in zip(EIGENVALUES, eigenvalues.T, strict=True)}
        return {S0.name: maps[S0.name], FRAME: frames, **named}


def eigenvalues_of(values: Values) -> Array:
    """(voxels, 3) in the order of the frame's axes."""
    return np.column_stack([values[parameter.name] for parameter in EIGENVALUES])
