"""What a model declares of the tissue that it describes. A posterior learns from this alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.maps import Status
from dwimaps.core.prior import Prior

if TYPE_CHECKING:
    from dwimaps.models.formula import FormulaModel

Values = dict[str, Array]


class Fibres(NamedTuple):
    """How a voxel's one to three bundles lie.

    Attributes:
        fanning: the range of each bundle's √ODI, the root of Watson's dispersion index.
        parallel_share: of the voxels that have one nearly parallel bundle instead.
    """

    fanning: tuple[float, float] = (0.1, 0.9)
    parallel_share: float = 0.15


@dataclass(frozen=True)
class Kind:
    """A kind of voxel, such as white matter or a tumour.

    Attributes:
        share: of all voxels.
        priors: by parameter, what stands in for its own prior in living tissue.
        is_walked: whether its fibres are the tissue's `packs`, wherever those reach.
    """

    name: str = "tissue"
    share: float = 1.0
    priors: Mapping[str, Prior] = field(default_factory=dict)
    fibres: Fibres = field(default_factory=Fibres)
    is_walked: bool = False


class Pools(NamedTuple):
    """How a model's signal is shared among pools of water, each of which has its own T2.

    Attributes:
        levels: names of shares. Those of the first level are of the whole signal, and those of
            each later one of what the earlier leave. What all leave is one more pool.
        free_water: the share of the pool whose T2 is that of free water, if there is one.
    """

    levels: tuple[tuple[str, ...], ...] = ()
    free_water: str = "f_csf"

    @property
    def names(self) -> tuple[str, ...]:
        """Of all the shares, and then `REST`."""
        return (*(name for level in self.levels for name in level), REST)

    def of_whole(self, values: Values) -> Values:
        """Each pool's share of the whole signal, from the parameters."""
        whole: Values = {}
        left = np.ones(len(next(iter(values.values()))))
        for level in self.levels:
            whole |= {name: left * values[name] for name in level}
            left = np.maximum(left - sum(whole[name] for name in level), 0)
        return whole | {REST: left}

    def to_parameters(self, signals: Values) -> Values:
        """The shares by level, from each pool's signal. Their sum may be anything."""
        shares: Values = {}
        left = signals[REST]
        for level in reversed(self.levels):
            left = left + sum(signals[name] for name in level)
            shares |= {name: signals[name] / np.maximum(left, 1e-30) for name in level}
        return shares


REST = "the rest"


@dataclass(frozen=True)
class Packs:
    """How the simulator gives the signal of fibres, where no formula holds.

    Each function takes the parameters by name.

    Attributes:
        pools: by the simulator's compartment, the pool of `Pools` whose signal it gives.
        reach: (voxels,) whether a pack of these values can be built and afforded.
        substrate: the simulator's [substrate] for one value of each parameter.
        built: from its truth.json, the parameters that came out otherwise than they were asked for.
        coordinates: (voxels, K), each spanning about 0 to 1, in which the signal is smooth. It
            also takes the longest Δ.
        corrected: the maps that a walk gives better than the formula, and each one's value from
            truth.json.
    """

    pools: Mapping[str, str]
    reach: Callable[[Values], Array]
    substrate: Callable[[Mapping[str, float]], dict[str, Any]]
    built: Callable[[Mapping[str, Any]], dict[str, float]]
    coordinates: Callable[[Values, float], Array]
    corrected: Mapping[str, Callable[[Mapping[str, Any]], float]]


class ScarcePool(NamedTuple):
    """Maps that mean nothing where a pool is all but missing.

    Attributes:
        status: the bit that marks such a voxel.
        is_absent: (voxels,) from the scalar maps.
    """

    status: Status
    maps: tuple[str, ...]
    is_absent: Callable[[Values], Array]


@dataclass(frozen=True)
class Tissue:
    """The voxels that a model stands for.

    Attributes:
        formula: the signal of one straight bundle, or of a voxel without fibres.
        derived: the true scalar maps, from the parameters and the longest Δ in ms.
        assumed_timing: δ and Δ in ms, for a scan that does not give them.
        has_one_timing: whether it describes only the volumes of one pulse timing.
    """

    formula: "FormulaModel"
    derived: Callable[[Values, float], Values]
    pools: Pools
    kinds: tuple[Kind, ...] = (Kind(),)
    packs: Packs | None = None
    scarce_pools: tuple[ScarcePool, ...] = ()
    assumed_timing: tuple[float, float] | None = None
    has_one_timing: bool = False
