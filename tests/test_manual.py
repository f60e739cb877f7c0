"""The manual's examples run, its links lead somewhere, and its reference pages are current."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import typer.main

import dwimaps
from dwimaps.cli.app import app
from dwimaps.models import registry
from dwimaps.options.declared import checked
from dwimaps.pipeline.plan import make_plan

ROOT = Path(__file__).resolve().parent.parent
PAGES = [
    *sorted(ROOT.glob("[RC]*.md")),
    ROOT / "sample_data/README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dwimaps ")]


def having(find):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if find(page)], ids=lambda page: page.name
    )


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))


@pytest.mark.usefixtures("in_a_clone")
@having(lambda page: blocks(page, "python"))
def test_python_examples_run(page):
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 2


# The demo leaves the training of axons in the cache.
@pytest.mark.usefixtures("demo_folder", "in_a_clone")
def test_the_tutorials_commands_run(cli):
    for command in commands(ROOT / "docs/tutorial.md"):
        outcome = cli(*command)
        assert outcome.status == 0, outcome.err
    named = (
        "maps/dki/MK.nii.gz",
        "maps/axons/WXR.nii.gz",
        "maps/best_model.nii.gz",
        "maps/zeppelin-cylinder/R_sd.nii.gz",
        "regions.tsv",
    )
    assert all(Path(name).is_file() for name in named)


@pytest.mark.usefixtures("in_a_clone")
def test_the_simulation_example_runs(cli):
    Path("pack.toml").write_text(blocks(ROOT / "docs/simulation.md", "toml")[0], encoding="utf-8")
    assert cli("simulate", "pack.toml", "-o", "simulated").status == 0
    assert cli("fit", "simulated/dwi.nii.gz", "-o", "maps").status == 0


@having(commands)
def test_every_command_shown_has_its_options(page):
    known = typer.main.get_command(app).commands
    for name, *words in commands(page):
        flags = {flag for parameter in known[name].params for flag in parameter.opts}
        assert {word for word in words if re.match("--?[a-z]", word)} <= flags


@having(lambda page: "](" in page.read_text(encoding="utf-8"))
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings
            ], link


@pytest.mark.parametrize("page", ["README.md", "docs/choosing.md"])
def test_the_recommended_options_suit_the_sample(page):
    rows = re.findall(r"^\|.*", (ROOT / page).read_text(encoding="utf-8"), re.M)
    recommended = re.findall(r"`-m (\w+)([^`]*)`", "\n".join(rows))
    assert len(recommended) >= 6
    for model, rest in recommended:
        words = rest.split()
        names = [flag.removeprefix("--").replace("-", "_") for flag in words[::2]]
        options = checked(dict(zip(names, words[1::2], strict=True)))
        plan = make_plan(ROOT / "sample_data/dwi.nii.gz", model, options)
        assert [estimator.model.name for estimator in plan.estimators] == [model]


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {dwimaps.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {dwimaps.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_reference_pages_are_current():
    for name, text in runpy.run_path(str(ROOT / "docs/make_reference.py"))["pages"]().items():
        stored = (ROOT / "docs/reference" / name).read_text(encoding="utf-8")
        assert stored == text, "run: python docs/make_reference.py"
