"""A model's priors for one fit, and tissue drawn from them."""

from collections.abc import Mapping, Sequence

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.parameter import prior_of
from dwimaps.core.prior import Prior
from dwimaps.models.model import S0, Model, Values
from dwimaps.models.settings import Settings, parameter_limits

Priors = dict[str, Prior]
_MOST_REDRAWS = 200


def priors_for(model: Model, settings: Settings) -> Priors:
    """Each parameter's prior but S0's, after `--tissue`, `--bounds` and `--fix`.

    One that is held has no width.
    """
    if S0.name in (*settings.fix, *settings.bounds):
        raise InputError(
            "The posterior works on the signal over its baseline, so S0 cannot be fixed or "
            "bounded. Leave it out, or use --method least-squares."
        )
    settings = settings.restricted_to(model.parameters)
    limits, priors = parameter_limits(model.parameters, settings, model.ordered, model.shares), {}
    for parameter in model.parameters[1:]:
        name = parameter.name
        prior = prior_of(parameter, settings.tissue or "living")
        if name in settings.bounds:
            prior = prior.within(*limits[name])
        elif name in settings.fix or parameter.constant:
            prior = Prior(*limits[name])
        if not np.isfinite([prior.low, prior.high]).all():
            raise InputError(
                f"The posterior needs a finite range of {name}: --bounds {name}=LO:HI."
            )
        priors[name] = prior
    return priors


def draw_parameters(
    model: Model, priors: Mapping[str, Prior], count: int, random: np.random.Generator
) -> Values:
    """(count,) values of each parameter, with the model's ordered pairs and shares in order."""
    values = {name: np.empty(count) for name in priors}
    pending, ordered = np.arange(count), (*model.ordered, *model.ordered_in_prior)
    for _ in range(_MOST_REDRAWS):
        for name, prior in priors.items():
            values[name][pending] = prior.value(random.random(len(pending)))
        wrong = np.zeros(count, bool)
        for smaller, larger in ordered:
            wrong |= values[smaller] > values[larger]
        if not len(pending := np.flatnonzero(wrong)):
            _make_room(values, model.shares, priors, random)
            return values
    pairs = " and ".join(f"{smaller} below {larger}" for smaller, larger in ordered)
    raise InputError(f"The priors hardly ever have {pairs}. Change --bounds or --fix.")


def _make_room(
    values: Values, shares: Sequence[str], priors: Mapping[str, Prior], random: np.random.Generator
) -> None:
    """Where shares sum to over 1, the largest stays and the others shrink into what it leaves.

    Drawing again instead would all but remove the voxels that one pool fills, such as CSF.
    """
    if not shares:
        return
    lowest = np.array([priors[name].low for name in shares])
    above, room = np.column_stack([values[name] for name in shares]) - lowest, 1 - lowest.sum()
    over = above[overfull := above.sum(axis=1) > room]
    is_largest = over.argmax(axis=1)[:, None] == np.arange(len(shares))
    largest = np.minimum(over.max(axis=1, keepdims=True), room)
    others = np.maximum((over * ~is_largest).sum(axis=1, keepdims=True), 1e-12)
    shrink = (room - largest) / others * random.random((len(over), 1))
    above[overfull] = np.where(is_largest, largest, over * shrink)
    values.update(zip(shares, (above + lowest).T, strict=True))
