"""The public surface of the dwimaps that is imported, as plain data.

`python tests/released/surface.py > tests/released/surface-VERSION.json`, with that release on
PYTHONPATH, writes a file that the tests hold every later release to.
"""

import dataclasses
import inspect
import json
from collections.abc import Mapping
from importlib import import_module

import numpy as np
import typer

import dwimaps
from dwimaps.cli.app import app
from dwimaps.core.option import options_in
from dwimaps.options import declared

MODULES = ("dwimaps", "dwimaps.dipy", "dwimaps.simulation")
# Their constructors are DIPY's, or take what only dwimaps can make.
NOT_CONSTRUCTED = (
    "dwimaps.Result",
    "dwimaps.Results",
    "dwimaps.dipy.Fit",
    "dwimaps.dipy.workflow.FitFlow",
)
ADDED_POOLS = ("-csf", "-dot", "-csf-dot", "-sphere")


def parameters(function):
    """Each parameter's name, and its kind with its default: "keyword_only=None", say."""
    return {
        name: x.kind.name.lower() + ("" if x.default is x.empty else f"={x.default!r}")
        for name, x in inspect.signature(function).parameters.items()
        if name != "self"
    }


def public_objects():
    from dipy.core.gradients import gradient_table

    from dwimaps.dipy.workflow import FitFlow

    found = {"dwimaps.dipy.workflow.FitFlow": FitFlow}
    for module in map(import_module, MODULES):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    # Instances show the attributes that their classes do not.
    vectors = np.random.default_rng(0).normal(size=(31, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    bvals = np.repeat([0, 1000, 2000], [1, 15, 15])
    acquisition = dwimaps.Acquisition(bvals, vectors)
    scan = dwimaps.Scan(np.exp(-bvals / 1000), acquisition)
    model = dwimaps.dipy.Model(gradient_table(bvals, bvecs=vectors), "dki")
    return found, (acquisition, scan, model, model.fit(scan.data))


def members(kind, instances):
    """A class's public names, but for those that it merely inherits from other packages."""
    examples = [x for x in instances if isinstance(x, kind)]
    classes = {base for own in (kind, *map(type, examples)) for base in own.__mro__}
    ours = [base for base in classes if base.__module__.startswith("dwimaps")]
    names = {name for holder in (*ours, *examples) for name in vars(holder)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if issubclass(kind, Mapping):
        names |= set(dir(Mapping))
    return sorted(name for name in names if not name.startswith("_"))


def python_surface():
    """Every dotted name, with its parameters if it is called."""
    objects, instances = public_objects()
    surface = {}
    for name, value in objects.items():
        own = value.__init__ if inspect.isclass(value) else value
        is_called = inspect.isfunction(own) and name not in NOT_CONSTRUCTED
        surface[name] = parameters(own) if is_called else None
        if inspect.isclass(value):
            for member in members(value, instances):
                method = getattr(value, member, None)
                is_method = inspect.isfunction(method) or inspect.ismethod(method)
                surface[f"{name}.{member}"] = parameters(method) if is_method else None
    return surface


def command_surface():
    """For each command its arguments in order, and how each spelling of a flag is used."""
    program = typer.main.get_command(app)
    return {
        name: {
            "arguments": [_usage(x) for x in command.params if x.param_type_name == "argument"],
            "flags": {
                spelling: _usage(x)
                for x in command.params
                if x.param_type_name == "option"
                for spelling in (*x.opts, *x.secondary_opts)
            },
        }
        for name, command in {"": program, **program.commands}.items()
    }


def _usage(parameter):
    words = ["switch" if getattr(parameter, "is_flag", False) else "value"]
    if parameter.multiple or parameter.nargs == -1:
        words.append("repeated")
    if not parameter.required:
        words.append("optional")
    return " ".join(words)


def model_surface(names):
    """For each model its methods, what `predict` takes, and the units of parameters and maps."""
    found = {name: dwimaps.list_models(name)[name] for name in names}
    return {
        name: {
            "methods": model["methods"],
            "predictors": model["predictors"],
            "parameters": {key: x["unit"] for key, x in model["parameters"].items()},
            "maps": {key: [x["unit"], x["components"]] for key, x in model["maps"].items()},
        }
        for name, model in found.items()
    }


def _hidden_keywords():
    """What each function takes through `**keywords`, with harmless values."""
    accepted = {
        "dwimaps.fit": declared.FitOptions,
        "dwimaps.run_bids": declared.FitOptions,
        "dwimaps.roi": declared.RoiOptions,
        "dwimaps.check": declared.CheckOptions,
        "dwimaps.compare": declared.CompareOptions,
        "dwimaps.calibrate": declared.CalibrateOptions,
        "dwimaps.dipy.Model": declared.ArrayFitOptions,
    }
    return {
        name: {key: option.default for key, option in options_in(group).items()}
        for name, group in accepted.items()
    }


def main():
    listed = list(dwimaps.list_models())
    mixtures = [name + pools for name in listed if "-" in name for pools in ADDED_POOLS]
    sections = {
        "python": python_surface(),
        "keywords": _hidden_keywords(),
        "commands": command_surface(),
        "models": model_surface(listed + mixtures),
    }
    # One entry a line.
    texts = [
        f'"{title}": {{\n'
        + ",\n".join(f'"{k}": {json.dumps(x, ensure_ascii=False)}' for k, x in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    print("{\n" + ",\n".join(texts) + "\n}")


if __name__ == "__main__":
    main()
