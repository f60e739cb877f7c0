"""The group level warns of maps that came from several trainings."""

import pytest

from tests.bids.studies import add_scan, read_json, write_json
from tests.report.contents import text_of


@pytest.fixture
def group(root, out, run, cli):
    """Runs the group level on three scans whose records hold these trainings."""
    for subject in ("01", "02", "03"):
        add_scan(root, f"sub-{subject}")
    run()

    def with_trainings(*trainings):
        for path, training in zip(sorted(out.rglob("*_fit.json")), trainings, strict=True):
            write_json(path, **read_json(path) | {"training": training, "version": "0.2.0"})
        done = cli("bids", root, out, "group")
        assert done.status == 0
        return " ".join(done.err.split()), text_of((out / "index.html").read_text("utf-8"))

    return with_trainings


def test_several_trainings_are_counted_and_each_scans_is_named(group):
    terminal, page = group({"id": "aaa"}, {"id": "bbb"}, {"id": "bbb"})
    finding = "The maps of dti came from 2 trainings: bbb (2 scans) and aaa (1 scan)."
    assert f"{finding} Fit all scans" in terminal
    assert all(finding in part for part in page.split("<h2>Notices"))
    assert all(row in page for row in ("sub-01 aaa", "sub-02 bbb", "sub-03 bbb"))


def test_a_training_without_an_id_differs_from_one_with(group):
    terminal, page = group({"id": "aaa"}, {"seed": 0}, {"id": "aaa"})
    assert "aaa (2 scans) and unnamed of release 0.2.0 (1 scan)" in terminal
    assert "sub-02 unnamed of release 0.2.0" in page


def test_scans_that_were_trained_alike_get_no_warning(group):
    for training in (None, {"id": "aaa"}, {"seed": 0}):
        assert "training" not in "".join(group(*[training] * 3))
