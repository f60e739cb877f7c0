"""Every model and compartment by name. A line here is all that the rest of dwimaps needs."""

from itertools import combinations

from dwimaps.core.errors import InputError, unknown_name
from dwimaps.models.adc import Adc
from dwimaps.models.any_fibres import AnyFibres, takes_any_fibres
from dwimaps.models.axons import Axons
from dwimaps.models.biexponential import Biexp, Ivim
from dwimaps.models.compartment import Compartment, check_users_compartment
from dwimaps.models.compartments.csf import CSF
from dwimaps.models.compartments.cylinder import CYLINDER
from dwimaps.models.compartments.dot import DOT
from dwimaps.models.compartments.gamma import GAMMA
from dwimaps.models.compartments.gaussian import BALL, BOAT, STICK, ZEPPELIN
from dwimaps.models.compartments.sphere import SPHERE
from dwimaps.models.cumulant import Cumulant
from dwimaps.models.dti import Dti
from dwimaps.models.exchange import Exchange
from dwimaps.models.formula import FormulaModel
from dwimaps.models.fwdti import FreeWaterTensor
from dwimaps.models.karger import Karger
from dwimaps.models.kurtosis.dki import Dki
from dwimaps.models.mad import Mad
from dwimaps.models.mixture import Mixture
from dwimaps.models.model import Model
from dwimaps.models.nexi import Nexi
from dwimaps.models.noddi import Noddi
from dwimaps.models.qti import Qti
from dwimaps.models.sandi import Sandi
from dwimaps.models.smt import Smt
from dwimaps.models.standard import Standard
from dwimaps.models.tensor import Tensor

_MODELS = (
    Dti(),
    Dki(),
    Adc(),
    FreeWaterTensor(),
    Cumulant(),
    Biexp(),
    Ivim(),
    Mad(),
    Exchange(),
    Karger(),
    Noddi(),
    Axons(),
    Standard(),
    Smt(),
    Sandi(),
    Nexi(),
    Tensor(),
    Qti(),
)
_RESERVED = (BALL, ZEPPELIN, BOAT, STICK, CYLINDER, GAMMA, CSF, DOT)
# These came after release 0.1.0, so a user's own compartment may already have the name, and wins.
_REPLACEABLE = (SPHERE,)

HIERARCHY = (
    Tensor.name,
    *(
        Mixture(extra, intra).name
        for extra in (BALL, ZEPPELIN, BOAT)
        for intra in (STICK, CYLINDER)
    ),
)

_compartments = {compartment.name: compartment for compartment in (*_RESERVED, *_REPLACEABLE)}


def register_compartment(compartment: Compartment) -> None:
    """Make a compartment known, for the rest of this process, to every function that takes a model.

    Its role decides the models' names: "ball-NAME" for "intra", "NAME-stick" for "extra", and
    "ball-stick-NAME" for "added". One of the same name that was registered before is replaced.
    """
    if not isinstance(compartment, Compartment):
        raise InputError("register_compartment takes a dwimaps.Compartment.")
    if compartment.name in [built_in.name for built_in in _RESERVED]:
        raise InputError(f"'{compartment.name}' is a built-in compartment. Choose another name.")
    check_users_compartment(compartment)
    if _compartments.get(compartment.name) in _REPLACEABLE:
        del _compartments[compartment.name]
    _compartments[compartment.name] = compartment


def compartments(role: str) -> list[Compartment]:
    """The compartments of one role, in the order of their registration."""
    return [compartment for compartment in _compartments.values() if compartment.role == role]


def model_names(with_added: bool = False) -> list[str]:
    """Every model; `with_added`, also each mixture with every choice of added pools."""
    pairs = [f"{e.name}-{i.name}" for e in compartments("extra") for i in compartments("intra")]
    added = [f"-{pool.name}" for pool in compartments("added")] if with_added else []
    endings = ["".join(c) for count in range(len(added) + 1) for c in combinations(added, count)]
    return [model.name for model in _MODELS] + [
        pair + ending for ending in endings for pair in pairs
    ]


def find_model(name: str, fibres: str | None = None) -> Model:
    """The model of this name, with "one" bundle or "any" fibres where it has that choice."""
    model = _declared_model(name)
    if (fibres or model.default_fibres) == "any" and takes_any_fibres(model):
        assert isinstance(model, FormulaModel)
        return AnyFibres(model)
    return model


def _declared_model(name: str) -> Model:
    for model in _MODELS:
        if model.name == name:
            return model
    if name not in (known := model_names(with_added=True)):
        error = unknown_name(
            "model", name, known if "-" in str(name) else [*model_names(), "hierarchy", "all"]
        )
        raise InputError(f"{error} `dwimaps models` describes them.")
    return Mixture(*(_compartments[part] for part in name.split("-")))
