"""All that a training depends on: a model's tissue, a nominal protocol, and a scanner."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dwimaps.core.acquisition import Acquisition, from_record, has_timing, to_record
from dwimaps.core.arrays import Array, Vector
from dwimaps.core.nominal import NominalProtocol, nominal_protocol
from dwimaps.core.parameter import prior_of
from dwimaps.core.prior import Prior
from dwimaps.estimators.posterior.scanner import Scanner
from dwimaps.models.arrangement import COHERENCE
from dwimaps.models.model import S0, Model
from dwimaps.models.priors import priors_for
from dwimaps.models.settings import Settings
from dwimaps.models.tissue import Kind, Tissue

PACKS, WALKERS = 240, 3000


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a training is made from.

    Attributes:
        tissue: the model's. Each of its kinds has the prior of every parameter but S0, after
            `--tissue`, `--bounds` and `--fix`.
        priors: of each parameter, over all the kinds. One that is held has no width.
        direction: the fibres' axis, where it is fixed.
        state: of the tissue, "living" or "fixed".
        bank: for simulated packs, their number and that of the walkers in each.
        voxels: to learn from, if not as many as the tissue calls for.
    """

    model: Model
    tissue: Tissue
    priors: dict[str, Prior]
    protocol: NominalProtocol
    direction: Vector | None
    state: str = "living"
    scanner: Scanner = field(default_factory=Scanner)
    seed: int = 0
    bank: tuple[int, int] = (PACKS, WALKERS)
    voxels: int | None = None

    @cached_property
    def targets(self) -> list[str]:
        """The maps that are learned: S0, and each scalar map that is not held or a diagnostic."""
        held = [name for name, prior in self.priors.items() if prior.low == prior.high]
        scalars = [name for name, info in self.model.maps.items() if info.components == 1]
        free = [name for name in self.priors if name not in held]
        mapped = [name for name in scalars if name not in (*held, *self.model.diagnostics)]
        # A formula's parameters are needed to predict its signal, whether or not they are maps.
        names = [S0.name, *mapped, *(free if self.model.predictors else [])]
        if self.model.has_any_fibres:
            names.append(COHERENCE)
        return list(dict.fromkeys(names))


def recipe_for(model: Model, acquisition: Acquisition, settings: Settings) -> tuple[Recipe, Array]:
    """A scan's recipe, and (N,) which volume of its protocol stands for each of the scan's."""
    tissue = model.tissue(acquisition)
    assert tissue is not None
    protocol, places = nominal_protocol(
        _as_the_formula_sees(acquisition, tissue), settings.direction is not None
    )
    priors = priors_for(model, settings)
    kinds = tuple(_resolved(kind, model, priors, settings) for kind in tissue.kinds)
    tissue, state = replace(tissue, kinds=kinds), settings.tissue or "living"
    return Recipe(model, tissue, priors, protocol, settings.direction, state), places


def _as_the_formula_sees(acquisition: Acquisition, tissue: Tissue) -> Acquisition:
    """Without any timing that it has no use for, and with the assumed one where it lacks it."""
    if not tissue.formula.requirements.diffusion_times:
        return from_record(to_record(acquisition) | {"small_delta": None, "big_delta": None})
    if has_timing(acquisition) or tissue.assumed_timing is None:
        return acquisition
    small, big = np.outer(tissue.assumed_timing, np.ones(len(acquisition)))
    return from_record(to_record(acquisition) | {"small_delta": small, "big_delta": big})


def _resolved(kind: Kind, model: Model, priors: dict[str, Prior], settings: Settings) -> Kind:
    state, own = settings.tissue or "living", {}
    for parameter in model.parameters[1:]:
        name = parameter.name
        if name in kind.priors:
            own[name] = prior_of(replace(parameter, prior=kind.priors[name]), state)
            if (declared := prior_of(parameter, state)) != priors[name]:
                own[name] = own[name].part_of(declared, priors[name])
    if sum((priors | own)[name].low for name in model.shares) > 1:  # What is held leaves no room.
        own = {name: prior for name, prior in own.items() if name not in model.shares}
    return replace(kind, priors=priors | own)
