"""Whatever a release made public is still there. Later releases may only add to it."""

import json
import pkgutil
from pathlib import Path

import pytest
from dipy.core.gradients import gradient_table

import dwimaps
from tests import synthetic
from tests.released import surface

RELEASES = {
    path.stem.removeprefix("surface-"): json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("surface-*.json"))
}


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


def each(section):
    return [(version, name) for version, release in RELEASES.items() for name in release[section]]


def broken_calls(released, present, hidden=()):
    """The parameters by which a call that worked would now fail or mean something else.

    `hidden` names the keywords that `**options` took, which may since have become real ones.
    """
    broken = []
    takes_any = "var_keyword" in present.values()
    for place, (name, usage) in enumerate(released.items()):
        kind, _, default = usage.partition("=")
        if kind == "var_keyword":
            if not takes_any:
                broken += [key for key in hidden or [name] if key not in present]
            continue
        new_kind, _, new_default = present.get(name, "").partition("=")
        moved = kind.startswith("positional") and list(present)[place : place + 1] != [name]
        other_default = default and new_default != default
        if moved or other_default or new_kind not in (kind, "positional_or_keyword"):
            broken.append(name)
    added = {name: usage for name, usage in present.items() if name not in released}
    return broken + [x for x, usage in added.items() if "=" not in usage and "var_" not in usage]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda scan, model=None, *, jobs=1, **options: 0, []),
        (lambda scan, model=None, more=0, *, jobs=1, mask=None: 0, []),
        (lambda scan, model=None, *, jobs=1: 0, ["mask"]),
        (lambda scan, more=0, model=None, *, jobs=1, mask=None: 0, ["model"]),
        (lambda scan, *, model=None, jobs=2, mask=None: 0, ["model", "jobs"]),
        (lambda image, model=None, *, jobs=1, mask=None: 0, ["scan", "image"]),
    ],
)
def test_breaking_changes_are_told_from_additions(function, broken):
    released = surface.parameters(lambda scan, model=None, *, jobs=1, **options: 0)
    assert broken_calls(released, surface.parameters(function), ["mask"]) == broken


def test_every_name_is_there_and_takes_the_same_calls(release):
    present = surface.python_surface()
    assert release["python"].keys() - present.keys() == set()
    broken = {
        name: broken_calls(released, present[name], release["keywords"].get(name))
        for name, released in release["python"].items()
        if released is not None
    }
    assert {name: parameters for name, parameters in broken.items() if parameters} == {}


@pytest.mark.parametrize(
    ("version", "name"), [x for x in each("keywords") if x[1] != "dwimaps.dipy.Model"]
)
def test_every_keyword_is_accepted(version, name, tmp_path):
    function = pkgutil.resolve_name(name)
    paths = [tmp_path / "absent.nii.gz"]
    if function is dwimaps.run_bids:
        paths.append(tmp_path / "maps")
    # The keywords are checked first, so the input is what is found wanting.
    with pytest.raises(dwimaps.InputError, match="absent"):
        function(*paths, **RELEASES[version]["keywords"][name])


def test_every_keyword_of_the_dipy_model_is_accepted(release):
    acquisition = synthetic.shells({1000: 12}, 1)
    table = gradient_table(acquisition.bvals, bvecs=acquisition.bvecs)
    keywords = release["keywords"]["dwimaps.dipy.Model"]
    assert dwimaps.dipy.Model(table, "dti", **keywords).name == "dti"


def is_as_lenient(present, released):
    return present is not None and set(present.split()) >= set(released.split())


@pytest.mark.parametrize(("version", "command"), each("commands"))
def test_every_command_takes_its_arguments_and_flags(version, command):
    released, present = RELEASES[version]["commands"][command], surface.command_surface()[command]
    old = released["flags"] | dict(enumerate(released["arguments"]))
    new = present["flags"] | dict(enumerate(present["arguments"]))
    assert [key for key in old if not is_as_lenient(new.get(key), old[key])] == []
    assert [key for key in new if key not in old and "optional" not in new[key]] == []


def test_every_model_has_its_methods_parameters_and_maps(release):
    present = surface.model_surface(release["models"])
    for name, released in release["models"].items():
        for listing in ("methods", "predictors"):
            assert set(present[name][listing]) >= set(released[listing]), name
        for table in ("parameters", "maps"):
            assert {key: present[name][table].get(key) for key in released[table]} == released[
                table
            ]
