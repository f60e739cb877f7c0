"""What `validate` writes, keeps and refuses."""

import html
import json

import pytest
from typer.testing import CliRunner

import dwimaps
from dwimaps.cli.app import app
from dwimaps.results.side_files import GENERATOR_TAG
from dwimaps.validation import run
from dwimaps.validation.study import Claim, Findings, Measurements, Plot, Study


@pytest.fixture
def runs(monkeypatch):
    """Makes every study instant, and lists those that ran."""
    ran = []
    for name in run.STUDIES:

        def instant(runner, name=name):
            ran.append(name)
            claims = [Claim("Up.", "1", "2", True), Claim("Down.", "1", "2", False)]
            table, plot = Measurements("A table.", ["x"], [[1.5]]), Plot("A plot.", b"png")
            return Findings("A method.", claims, {"values": table}, {"plot": plot})

        monkeypatch.setitem(run.STUDIES, name, Study(name, "A paper.", instant))
    return ran


def test_every_study_writes_its_claims_and_figures(quick_run):
    folder, rows = quick_run
    page = html.unescape((folder / "report.html").read_text("utf-8"))
    assert list(dict.fromkeys(row["study"] for row in rows)) == list(run.STUDIES)
    for row in rows:
        assert list(row) == ["study", "claim", "paper", "measured", "held"]
        line = "\t".join(
            [row["claim"], row["paper"], row["measured"], "yes" if row["held"] else "no"]
        )
        assert line in (folder / row["study"] / "claims.tsv").read_text("utf-8").splitlines()
        assert row["claim"] in page
        assert "nan" not in row["measured"]
    figures = list(folder.glob("*/*.png"))
    assert {figure.parent.name for figure in figures} == set(run.STUDIES)
    assert page.count("data:image/png") == len(figures)
    assert "quick run" in page


def test_a_study_gives_the_same_rows_without_a_folder(quick_run):
    rows = dwimaps.validate("mad", quick=True, jobs=1)
    assert rows == [row for row in quick_run[1] if row["study"] == "mad"]


def test_finished_studies_are_skipped_and_the_report_covers_all(runs, tmp_path):
    first = dwimaps.validate("mad", tmp_path)
    assert dwimaps.validate(["myelin,mad", "mad"], tmp_path)[2:] == first
    dwimaps.validate("exchange", tmp_path)
    assert runs == ["mad", "myelin", "exchange"]
    assert (tmp_path / "report.html").read_text("utf-8").count("A method.") == 3
    dwimaps.validate("mad", tmp_path, report=False)
    assert not (tmp_path / "report.html").exists()


def test_another_size_needs_force_which_keeps_the_users_files(runs, tmp_path):
    dwimaps.validate("mad", tmp_path)
    (tmp_path / "mad" / "notes.txt").write_text("mine", "utf-8")
    with pytest.raises(dwimaps.InputError, match=r"full-size run.*--force"):
        dwimaps.validate(output=tmp_path, quick=True)
    assert runs == ["mad"]
    dwimaps.validate("mad", tmp_path, quick=True, force=True)
    assert json.loads((tmp_path / "mad" / "study.json").read_text("utf-8"))["quick"]
    assert (tmp_path / "mad" / "notes.txt").read_text("utf-8") == "mine"


def test_a_study_cut_short_or_missing_a_file_runs_again(runs, tmp_path):
    dwimaps.validate("mad", tmp_path)
    (tmp_path / "mad" / "plot.png").unlink()
    dwimaps.validate("mad", tmp_path)
    record = tmp_path / "mad" / "study.json"
    record.write_text(json.dumps(json.loads(record.read_bytes()) | {"complete": False}), "utf-8")
    dwimaps.validate("mad", tmp_path)
    assert runs == ["mad"] * 3


@pytest.mark.parametrize("name", ["mad", "mad/claims.tsv", "mad/fit.json", "mad/study.json"])
def test_other_peoples_files_are_refused_before_any_work(runs, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"format": 1}', "utf-8")
    with pytest.raises(dwimaps.InputError, match="Move it"):
        dwimaps.validate(output=tmp_path, force=True)
    assert not runs


@pytest.mark.parametrize("page", ["mine", f"{GENERATOR_TAG}<title>Maps</title>"])
def test_another_report_is_left_alone(runs, tmp_path, page):
    (tmp_path / "report.html").write_text(page, "utf-8")
    for report in (True, False):
        dwimaps.validate("mad", tmp_path, report=report, force=True)
    assert (tmp_path / "report.html").read_text("utf-8") == page


def test_a_report_under_the_released_title_is_rebuilt(runs, tmp_path):
    page = tmp_path / "report.html"
    page.write_text(f"{GENERATOR_TAG}<title>Five papers, rerun</title>", "utf-8")
    dwimaps.validate("mad", tmp_path)
    assert "A method." in page.read_text("utf-8")


def test_the_command_line(runs, tmp_path):
    done = CliRunner().invoke(app, ["validate", "mad", "myelin", "--quick", "-o", str(tmp_path)])
    assert done.exit_code == 0
    assert "NOT HELD  Down." in done.stdout
    assert "2 of 4 claims held." in done.stdout
    misspelt = CliRunner().invoke(app, ["validate", "myelinn", "-o", str(tmp_path)])
    assert misspelt.exit_code == 2
    assert "Did you mean 'myelin'?" in misspelt.output
