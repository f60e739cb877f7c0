"""The manual's examples run, its links lead somewhere, and its reference pages are current."""

import re
import runpy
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
WALK_THROUGHS = ("tutorial.md", "cohort.md", "protocol.md")
READER = runpy.run_path(str(ROOT / "docs/walk_through.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    return READER["commands"]("".join(blocks(page, "sh")))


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
@having(lambda page: page.name not in WALK_THROUGHS and blocks(page, "python"))
def test_python_examples_run(page):
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 2


@pytest.fixture
def follow(cli, demo_folder, in_a_clone):
    """Follow a page, with some of its text replaced. The demo has cached the training of axons."""

    def run(*command):
        outcome = cli(*command)
        assert outcome.status == 0, outcome.err

    def follow_page(name, *replacements):
        text = (ROOT / "docs" / name).read_text(encoding="utf-8")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        return READER["follow"](text, run)

    return follow_page


def test_one_scan_goes_from_files_to_a_report(follow):
    follow("tutorial.md")
    named = (
        "maps/dki/MK.nii.gz",
        "maps/axons/WXR.nii.gz",
        "maps/best_model.nii.gz",
        "maps/zeppelin-cylinder/R_sd.nii.gz",
        "maps/report.html",
        "regions.tsv",
    )
    assert all(Path(name).is_file() for name in named)


def test_the_cohort_tells_the_story_of_its_page(follow):
    means = follow("cohort.md", ('"patient"] * 6', '"patient"]'))["means"]

    def change(model, name):
        patient, control = (means[model, name, "splenium", x][0] for x in ("patient", "control"))
        return float(patient) - float(control)

    assert max(change("dti", "FA"), change("axons", "f")) < -0.1
    assert min(change("noddi", "NDI"), change("axons", "f_cells")) > 0.05
    assert Path("cohort.png").is_file()
    assert Path("study-maps/index.html").is_file()


def test_a_simulation_goes_from_toml_to_a_plot(follow):
    fewer = ("walkers = 30_000", "walkers = 2000"), (", 5), lambda", ", 2), lambda")
    # The clinical protocol would need a training of its own.
    found = follow("protocol.md", *fewer, (' ("clinical", clinical))', ")"))
    sealed, leaky = found["median"]
    assert leaky > sealed + 0.1
    assert Path("protocols.png").is_file()
    assert Path("tissue/simulation.png").is_file()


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
