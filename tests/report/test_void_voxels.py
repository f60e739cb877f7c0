"""Voxels in which a map means nothing are left out of it, and are not taken for faults."""

from dataclasses import replace

import numpy as np

from dwimaps.core.maps import STATUS_MEANINGS, Maps
from dwimaps.report.contents import FolderContents
from dwimaps.report.folder_page import render_folder
from tests.report.contents import model_of_rows, sheet_of, text_of, tiles_of
from tests.report.test_findings import section_of
from tests.report.test_maps import SQUARE, ticks_of

VOXELS = np.arange(144)
FEW_AXONS = VOXELS >= 36
R = np.where(FEW_AXONS, 90, 1 + VOXELS % 3).astype(np.float32)


def axons():
    """Three quarters have few axons, all have few cells, and one did not converge."""
    status = (64 * FEW_AXONS + 128 + (VOXELS == 143)).astype(np.uint8)
    rows = dict.fromkeys(("f", "R", "R_sd", "R_cells"), R) | {"status": status}
    counts = {
        meaning: np.count_nonzero(status & int(bit)) for bit, meaning in STATUS_MEANINGS.items()
    }
    output = model_of_rows(rows, SQUARE, name="axons", status=counts)
    for name, bit in {"R": 64, "R_sd": 64, "R_cells": 128}.items():
        output.maps.info[name] = replace(output.maps.info[name], void_status=bit)
    return output


def painted(tile):
    return np.count_nonzero(sheet_of(tile)[..., 3])


def test_void_voxels_are_in_neither_picture_nor_scale_nor_median():
    tiles = {k: x[0] for k, x in tiles_of(render_folder(FolderContents([axons()]))).items()}
    for name in ("R", "R_sd"):
        assert painted(tiles[name]) == painted(tiles["f"]) / 4
        assert "median 2 quartiles 1, 3 few axons in 75%" in text_of(tiles[name])
        assert ticks_of(tiles[name])[-1] == "3"
        assert "no value" not in tiles[name]
    assert "median 90" in text_of(tiles["f"])
    assert painted(tiles["R_cells"]) == 0
    assert "few cells in 100%" in tiles["R_cells"]


def test_few_axons_or_cells_are_no_fault():
    page = render_folder(FolderContents([axons()]))
    assert section_of(page, "status").endswith(
        "no flag did not converge axons 143 (99.3%) 1 (0.7%)"
    )
    assert "few" not in text_of(tiles_of(page)["status"][0])


def test_the_true_map_covers_the_voxels_of_the_fitted_one():
    output = axons()
    truth = Maps(output.maps.grid, SQUARE, {"R": R}, output.maps.info)
    table = [{"model": "axons", "map": "R", "unit": "", "tissue": "a", "true": 2, "fitted": 2}]
    tiles = tiles_of(render_folder(FolderContents([output], truth=truth, truth_table=table)))
    assert painted(tiles["R, true"][0]) == painted(tiles["R, fitted"][0]) == painted(tiles["R"][0])
