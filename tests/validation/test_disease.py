"""The disease study's tissues, and how it judges."""

import json

import numpy as np

from dwimaps.validation.disease import claims
from dwimaps.validation.disease.fits import FittedMap


def fitted(moves, is_graded_out=False):
    values = np.random.default_rng(0).standard_normal((5, 2, 500))
    values[:, 1] += np.array(moves)[:, None]
    return FittedMap("axons", "f", values, None, is_graded_out)


def test_a_map_singles_out_only_a_change_that_no_other_mimics():
    def singled_out(*arguments):
        return [k for k in range(5) if claims.singles_out(fitted(*arguments), k)]

    assert singled_out([9, 3, 0, -4, 0]) == [0, 3]
    assert singled_out([9, 6, 0, -1, 0]) == []
    assert singled_out([9, 0, 0, 0, 0], True) == []


def test_a_quick_run_shows_what_cells_and_beads_do(quick_run):
    record = json.loads((quick_run[0] / "disease" / "study.json").read_text("utf-8"))
    telling = {tuple(row[:2]): row[2:] for row in record["tables"]["telling.tsv"]["rows"]}
    assert "MD" in telling["clinical", "oedema"][0]
    assert "MD" in telling["clinical", "beading"][1]
    assert "axons f_cells" in telling["strong", "cell infiltration"][2]
    assert not any("WXR" in " ".join(lists) for key, lists in telling.items() if "clinical" in key)
    errors = {tuple(row[:2]): row[2:] for row in record["tables"]["errors.tsv"]["rows"]}
    error, _, guessing, _ = errors["strong", "axons f"]
    assert error < 0.6 * guessing < errors["strong", "NDI"][0]
