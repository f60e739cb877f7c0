"""The free-water tensor: a diffusion tensor for the tissue, beside a pool of free water."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.maps import MapInfo
from dwimaps.core.notice import warning
from dwimaps.models.compartment import F_CSF
from dwimaps.models.compartments.csf import D_CSF, csf
from dwimaps.models.compartments.gaussian import boat
from dwimaps.models.labelling import relabel
from dwimaps.models.map_notice import if_common
from dwimaps.models.model import S0, Values
from dwimaps.models.requirements import Requirements, b_value_count
from dwimaps.models.settings import Settings
from dwimaps.models.starting import SearchContext, SearchState, Start
from dwimaps.models.tensor import EIGENVALUES, Tensor, eigenvalues_of
from dwimaps.models.tensor_maps import TENSOR_MAPS
from dwimaps.models.tissue import Pools

_PRIORS = ((0.3, 2.4), (0.05, 1.3), (0.05, 1.3))
_TISSUE_MD = 0.6  # µm²/ms
_LIKE_WATER = 0.8  # the tissue's MD over d_csf
_MOSTLY_WATER = 0.95
_LITTLE_TISSUE = 0.7


class FreeWaterTensor(Tensor):
    name = "fwdti"
    summary = "The diffusion tensor of the tissue, beside free water"
    equation = "S/S0 = (1 − f_csf)·exp(−b gᵀ D g) + f_csf·exp(−b d_csf)"
    citation = "Hoy AR, Koay CG, Kecskemeti SR, Alexander AL. NeuroImage 103:323 (2014)."
    requirements = Requirements(3, tensor_rank=2)
    pools = Pools((("f_csf",),))
    parameters = (
        S0,
        *(replace(p, prior=prior) for p, prior in zip(EIGENVALUES, _PRIORS, strict=True)),
        F_CSF,
        D_CSF,
    )
    # Beyond it, the tissue's kurtosis is read as free water.
    b_limit = 2000.0

    @staticmethod
    def formula(  # type: ignore[override]
        b: Any,
        cos2: Any,
        cos2_perp1: Any,
        d_par: Any,
        d_perp1: Any,
        d_perp2: Any,
        f_csf: Any,
        d_csf: Any,
    ) -> Any:
        tissue = boat(b, cos2, cos2_perp1, d_par, d_perp1, d_perp2)
        return tissue + f_csf * (csf(b, d_csf) - tissue)

    @property
    def maps(self) -> dict[str, MapInfo]:
        tissue = {
            name: replace(info, meaning=f"{info.meaning}; of the tissue alone")
            for name, info in TENSOR_MAPS.items()
        }
        return tissue | {F_CSF.name: MapInfo(F_CSF.unit, F_CSF.meaning)}

    @property
    def predictors(self) -> dict[str, Any]:
        return {"tensor": None, F_CSF.name: None, D_CSF.name: D_CSF.start}

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        if b_value_count(acquisition) == 2 and acquisition.bvecs is not None:
            return (
                "needs two shells and a baseline, and this scan has only two b-values: with one "
                "shell, any share of free water fits as well as any other"
            )
        return super().lacks(acquisition, settings)

    def starts(self, search: SearchState) -> Iterator[Start]:
        eigenvalues = np.maximum(search.tensor.eigenvalues, 0.01) * (1.05, 1.0, 0.95)
        mean = eigenvalues.mean(axis=1)
        share = np.clip((mean - _TISSUE_MD) / (D_CSF.start - _TISSUE_MD), 0.05, _MOSTLY_WATER)
        tissue = eigenvalues.T * np.minimum(_TISSUE_MD / mean, 0.95)
        named = {p.name: value for p, value in zip(EIGENVALUES, tissue, strict=True)}
        yield Start({**named, F_CSF.name: share})
        slow = {name: 0.1 * value for name, value in named.items()}
        yield Start({**slow, F_CSF.name: 1.0}, ~search.best.acceptable, is_fit=True)

    def canonicalize(self, values: Values, context: SearchContext) -> Array | bool:
        """A tensor as fast as free water would take its place, and leave CSF with any f_csf."""
        super().canonicalize(values, context)
        water = np.flatnonzero(values[F_CSF.name] == 1)
        relabel(values, water, {p.name: np.zeros(len(water)) for p in EIGENVALUES}, context.limits)
        is_tissue = eigenvalues_of(values).mean(axis=1) < _LIKE_WATER * context.limits["d_csf"][0]
        return is_tissue | (values[F_CSF.name] > _MOSTLY_WATER)

    def map_notices(self, acquisition: Acquisition, maps: Mapping[str, Array]) -> list[str]:
        return if_common(
            maps[F_CSF.name] > _LITTLE_TISSUE,
            warning(
                f"f_csf is above {_LITTLE_TISSUE:g}, and the tissue's maps are mostly noise there.",
                "Leave those voxels out of any statistics.",
            ),
        )

    def to_scalars(self, values: Values) -> Values:
        return super().to_scalars(values) | {F_CSF.name: values[F_CSF.name]}

    def to_maps(self, values: Values) -> Values:
        return super().to_maps(values) | {F_CSF.name: values[F_CSF.name]}

    def from_maps(self, maps: Mapping[str, Array]) -> Values:
        return super().from_maps(maps) | {p.name: maps[p.name] for p in (F_CSF, D_CSF)}
