"""A notice keeps the level that it was made with, whatever its words."""

import json
import pickle

import pytest

import dwimaps
from dwimaps.cli.terminal import Terminal
from dwimaps.core.notice import Level, note, warning
from dwimaps.models.dti import Dti
from dwimaps.report.notices import in_brief, is_actionable
from dwimaps.results.model_files import read_record

# By its wording, each would be taken for the other kind.
WARNING = warning("The coil was loose. That dims one side.", "A repeat would settle it.")
NOTE = note("All is well. Use --jobs for speed.")


@pytest.fixture
def folder(dwi, tmp_path, monkeypatch):
    monkeypatch.setattr(Dti, "map_notices", lambda *_: [WARNING, NOTE])
    dwimaps.fit(dwi, "dti", b_max=1000, output=tmp_path / "out")
    return tmp_path / "out"


def warnings_on_page(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return page[page.index('id="beware"') : page.index('id="other-notices"')]


def test_levels_are_stored_and_survive_a_later_run(folder, dwi):
    assert json.loads((folder / "dti/fit.json").read_bytes())["notice_levels"][-2:] == [
        {"level": "warning", "remedy": "A repeat would settle it."},
        {"level": "note", "remedy": ""},
    ]
    dwimaps.fit(dwi, "adc", b_max=1000, output=folder)
    assert "The coil was loose." in warnings_on_page(folder)
    assert "All is well." not in warnings_on_page(folder)


def test_python_users_get_plain_strings(folder, dwi):
    result = dwimaps.load_result(folder / "dti")
    assert result.notices[-2:] == (WARNING, NOTE)
    texts = (*result.notices, *result.metadata["notices"], *dwimaps.check(dwi, "dti")["notices"])
    assert {type(text) for text in texts} == {str}


@pytest.mark.parametrize("levels", [None, [], "damaged", [{"level": "loud"}] * 3])
def test_a_record_without_levels_goes_by_the_released_wording(folder, levels):
    record = json.loads((folder / "dti/fit.json").read_bytes())
    del record["notice_levels"]
    record |= {} if levels is None else {"notice_levels": levels}
    (folder / "dti/fit.json").write_text(json.dumps(record), encoding="utf-8")
    assert list(map(is_actionable, read_record(folder / "dti")["notices"][-2:])) == [False, True]


def test_a_notice_can_be_sent_to_another_process():
    copied = pickle.loads(pickle.dumps(WARNING))
    assert (copied, copied.level, copied.remedy) == (WARNING, Level.WARNING, WARNING.remedy)


def test_a_brief_terminal_hides_no_warning_behind_notes(capsys):
    terminal = Terminal(quiet=False, brief=True)
    for number in range(5):
        terminal.notice(note(f"dti: Note {number}."))
    terminal.notice(WARNING.reworded(f"dti: {WARNING}"))
    said = capsys.readouterr().err
    assert "dti: The coil was loose. A repeat would settle it." in said
    assert "Note 4" not in said
    assert in_brief(NOTE) == "All is well."
