import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from dwimaps.report.charts import Chart, Drawing, Series
from dwimaps.report.comparison import Curves, save_comparison_picture
from dwimaps.report.contents import FolderContents
from dwimaps.report.folder_page import render_folder
from tests.report.contents import model_of, text_of


@pytest.fixture
def record(comparison_folder):
    return json.loads((comparison_folder / "comparison.json").read_text(encoding="utf-8"))


def with_curves(record, directions, timings, strengths):
    fitted = dict(zip(record["models"], (0.4, None), strict=True))
    points = [
        {"b": g**2 * (big or 40) / 100, "small_delta": big and 5, "big_delta": big}
        | {"gradient": big and g, "measured": 0.5, "fitted": fitted}
        for big in timings
        for g in np.linspace(30, 300, strengths)
    ]
    return record | {"curves": dict.fromkeys(directions, points)}


@pytest.mark.parametrize(
    ("directions", "timings", "strengths", "charts", "x_label"),
    [
        (["parallel", "perpendicular"], [40], 8, 1, "b"),
        (["parallel", "perpendicular"], range(10, 130, 10), 3, 1, "b"),
        (["parallel", "perpendicular"], [20, 40], 30, 2, "gradient"),
        (["perpendicular"], range(10, 100, 10), 50, 1, "gradient"),
        (["mean"], [None], 12, 1, "b"),
    ],
)
def test_every_point_is_drawn(record, tmp_path, directions, timings, strengths, charts, x_label):
    record = with_curves(record, directions, timings, strengths)
    best = Curves(record).charts[0]
    assert [chart.x_label.split()[0] for chart in best] == [x_label] * charts
    rings = np.concatenate([s.y for chart in best for s in chart.series if s.style == "rings"])
    assert rings.tolist() == [0.5] * (len(directions) * len(timings) * strengths)
    save_comparison_picture(tmp_path / "comparison.png", record)
    assert [path.name for path in tmp_path.iterdir()] == ["comparison.png"]
    with Image.open(tmp_path / "comparison.png") as image:
        assert np.ptp(np.array(image.convert("RGB")), axis=2).max() > 100
    page = render_folder(FolderContents([], comparison=record))
    assert page.count('<figure class="chart">') == 2 * charts
    assert "nan" not in page.replace("Panagiotaki", "")


def test_a_comparison_without_curves_says_so(record, tmp_path):
    record["curves"] = {"parallel": [], "perpendicular": []}
    save_comparison_picture(tmp_path / "comparison.png", record)
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "no curves to show" in render_folder(FolderContents([], comparison=record))


def test_the_page_shows_the_ranking_and_the_region(comparison_folder, record):
    text = text_of((comparison_folder / "report.html").read_text(encoding="utf-8"))
    assert f"The lowest BIC is that of {record['table'][0]['model']}." in text
    assert f"region, {record['inputs']['voxels']:,} voxels" in text
    assert "R (µm)" in text


def test_a_folder_may_hold_maps_and_a_comparison(record):
    model = model_of({"f": np.ones(3)}, np.ones(3, bool))
    page = render_folder(FolderContents([model], comparison=record))
    assert 'id="maps"' in page
    assert 'id="mean-signal"' in page
    assert record["command"] in text_of(page)


@pytest.mark.parametrize("log_x", [False, True])
def test_a_point_lies_where_the_axes_say(log_x):
    series = Series(np.array([100.0, np.nan]), np.array([0.4, 1.0]), "#000000", "dots")
    chart = Chart("", "", "", [series], reach=[(10, 0), (400, 1)])
    drawing = Drawing(replace(chart, log_x=log_x))
    x, y = ({text: at for at, text in ticks} for ticks in (drawing.x_ticks, drawing.y_ticks))
    assert drawing.paths[0][1] == f"M{x['100']:g} {y['0.4']:g}h0"
    assert y["1"] < y["0"]
