"""Packs with beads, waves and cells: their geometry, their walls and their long-time limits."""

import numpy as np
import pytest

from dwimaps import InputError
from dwimaps.api.simulate import simulate
from dwimaps.simulation import stepping
from dwimaps.simulation.config import read_settings
from dwimaps.simulation.engine import Plan
from dwimaps.simulation.sequence import pulsed
from dwimaps.simulation.substrate import CELL
from tests.simulation.setups import along, assert_within_noise, configure

WATER = {"diffusivity": 2.0}
PACK = {"kind": "packed", "radius": 1.0, "count": 80, "intra": WATER, "extra": WATER}
CELLS = {"cell_radius": 3.0, "cell": WATER}
EVERYTHING = PACK | CELLS | {"density": 0.42, "cell_density": 0.18, "radius_sd": 0.25}
EVERYTHING |= {"beading": 0.25, "undulation": 1.5, "wavelength": 24}
SHEATH = {"g_ratio": 0.7, "myelin": {"diffusivity": 0.5, "concentration": 0.5}}


def build(substrate, **options):
    config = configure(substrate) | options
    return (
        Plan(read_settings(config, []), pulsed(config["acquisition"], False, []), []).build().space
    )


def at(substrate, time, walkers, **options):
    config = configure(substrate, along([1, 0, 0], 1000, time / 100, time), walkers=walkers)
    return simulate(config | options).truth["times"][0]


def holders(placed, points):
    """(points, objects) whether each axon and each cell holds each point, by plain geometry."""
    box, heights = placed.box, len(placed.radii)
    slab, share = np.divmod(points[:, 2] / box[2] * heights, 1)
    below, above = slab.astype(int) % heights, (slab.astype(int) + 1) % heights
    centres = placed.centres[below] + share[:, None, None] * (
        placed.centres[above] - placed.centres[below]
    )
    radii = placed.radii[below] + share[:, None] * (placed.radii[above] - placed.radii[below])

    def distances(offsets, sides):
        return np.linalg.norm(offsets - sides * np.rint(offsets / sides), axis=2)

    in_axon = distances(points[:, None, :2] - centres, box[:2]) < radii
    return np.hstack([in_axon, distances(points[:, None] - placed.cells, box) < placed.cell_radius])


@pytest.mark.parametrize(
    "substrate",
    [
        EVERYTHING,
        PACK | {"density": 0.6, "beading": 0.45},
        PACK | {"density": 0.7, "undulation": 3},
        PACK | CELLS | {"density": 0.2, "cell_density": 0.4},
        PACK | CELLS | {"density": 0, "cell_density": 0.6},
    ],
)
def test_nothing_overlaps_and_the_truth_is_what_was_built(substrate):
    space = build(substrate)
    points = np.random.default_rng(0).random((40_000, 3)) * space.placed.box
    held, built = holders(space.placed, points), space.describe()
    assert held.sum(axis=1).max() == 1
    for name, own in zip(
        ("density", "cell_density"), np.hsplit(held, [built["count"]]), strict=True
    ):
        assert built[name] == pytest.approx(substrate.get(name, 0))
        assert_within_noise(own.sum() / len(points), built[name], 0.0025)
    if built["count"]:
        assert built["beading"] == pytest.approx(substrate.get("beading", 0), abs=0.09)
        assert built["undulation"] >= 0.9 * substrate.get("undulation", 0)


@pytest.mark.parametrize(("gaussian", "steps", "dt"), [(False, 600, 0.01), (True, 30, 2.0)])
def test_no_walker_crosses_a_sealed_wall(gaussian, steps, dt):
    space = build(EVERYTHING | SHEATH)
    stretches = stepping.Stretches(np.array([0, steps]), np.array([dt]), np.zeros((1, 4, 4)))
    for medium in range(4):
        blocks = space.start(medium, 1280, np.random.default_rng(medium))
        starts = np.column_stack([blocks[axis].ravel() for axis in "xyz"])
        ends = space.walk(blocks, stretches, gaussian)[0, stepping.POSITION : stepping.MEDIUM].T
        np.testing.assert_array_equal(*(holders(space.placed, x) for x in (starts, ends)))
        assert (space.locate(ends)[0] == medium).all()
        assert np.linalg.norm(ends - starts, axis=1).mean() > 1.5


def test_beads_reach_the_limit_of_fick_and_jacobs():
    substrate = PACK | {"radius": 0.5, "density": 0.1, "beading": 0.2, "bead_spacing": 6}
    areas = build(substrate).placed.radii ** 2
    limit = 2 * np.mean(1 / areas.mean(axis=0) / np.mean(1 / areas, axis=0))
    found = at(substrate, 40, 20_000, start="intra", time_step=0.008)["parallel"]
    assert limit < 1.8
    assert found["D_app"] == pytest.approx(limit, rel=0.03)


def test_waves_slow_diffusion_by_the_square_of_their_arc_length():
    substrate = PACK | {"radius": 0.5, "density": 0.1, "undulation": 1.2, "wavelength": 12}
    slopes = 2 * np.pi * 0.1 * np.cos(np.linspace(0, 2 * np.pi, 500, endpoint=False))
    arc = np.hypot(1, slopes).mean()
    assert build(substrate).describe()["arc_length"] == pytest.approx(arc, rel=0.002)
    found = at(substrate, 20, 20_000, start="intra", time_step=0.004)["parallel"]
    assert found["D_app"] == pytest.approx(2 / arc**2, rel=0.03)


def test_cells_reach_maxwells_limit():
    substrate = {"kind": "packed", "density": 0, "cell_density": 0.2, "extra": WATER} | CELLS
    found = at(substrate | {"cell_radius": 1.0}, 10, 12_000, start="extra")
    mean = (found["parallel"]["D_app"] + 2 * found["perpendicular"]["D_app"]) / 3
    assert mean == pytest.approx(2 * 2 / 2.2, rel=0.03)


def test_the_slightest_wave_leaves_a_leaky_coated_pack_as_it_was():
    straight = PACK | SHEATH | {"radius": 3, "density": 0.5, "permeability": 0.05}
    acquisition = along([0.8, 0, 0.6], [500, 1500, 4000], 4, 12)
    one, other = (
        simulate(configure(substrate, acquisition, walkers=12_000))
        for substrate in (straight, straight | {"undulation": 1e-6})
    )
    assert_within_noise(
        one.signal, other.signal, np.hypot(one.standard_error, other.standard_error)
    )
    times = [x.truth["times"][0] for x in (one, other)]
    assert_within_noise(times[0]["WXR"], times[1]["WXR"], 1.42 * times[0]["WXR_se"])


def test_a_cell_among_axons_gives_the_signal_of_a_lone_sphere():
    acquisition = along([1, 0, 0], [2000, 8000], 3, 8)
    lone = simulate(
        configure({"kind": "sphere", "radius": 3, "intra": WATER}, acquisition, walkers=8000)
    )
    among = simulate(configure(EVERYTHING, acquisition, walkers=8000, start="cell"))
    assert_within_noise(among.signal, lone.signal, 1.42 * lone.standard_error, 0.003)


def test_walkers_keep_their_concentrations():
    cell = {"diffusivity": 1.0, "concentration": 0.7, "permeability": 1.0}
    substrate = EVERYTHING | SHEATH | {"permeability": 0.5, "cell": cell}
    truth = simulate(configure(substrate, along([1, 0, 0], 1000, 1, 3), walkers=12_000)).truth
    start, end = (np.array([*truth["walkers"][when].values()]) for when in ("start", "end"))
    assert truth["times"][0]["WXR"] > 0.4
    assert_within_noise(end, start, np.sqrt(start))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"density": 0.6, "cell_density": 0.3}, "cannot be packed together. Lower"),
        ({"density": 0.5, "cell_density": 0.1, "cell_radius": 12}, "Raise substrate.count"),
        ({"density": 0.5, "cell_density": 0.1, "cell": None}, "substrate.cell is missing"),
        ({"density": 0.5, "undulation": 20}, "too steep"),
        ({"density": 0.5, "beading": 30}, "substrate.beading"),
        ({"density": 0.82, "beading": 0.6, "count": 30}, "jam"),
        ({"density": 0.5, "beading": 0.2, "count": 100_000}, "Lower substrate.count"),
        ({"density": 0.5, "cell_density": 1e-6}, "raise cell_density"),
        ({"density": 0, "cell_density": 0.6, "count": 5}, "before its cells reach density 0.6"),
    ],
)
def test_a_pack_that_cannot_be_built_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        simulate(configure(PACK | CELLS | keys))


def test_a_length_without_its_size_gets_a_notice_and_changes_nothing():
    plain = PACK | {"density": 0.5}
    result = simulate(configure(plain | {"beading": 0, "wavelength": 20}))
    assert "does not use wavelength" in result.notices[0]
    np.testing.assert_array_equal(result.signal, simulate(configure(plain)).signal)


@pytest.mark.parametrize(("count", "density"), [(1, 0.2), (2, 0.32)])
def test_cells_in_the_smallest_box_are_whole(count, density):
    space = build(PACK | CELLS | {"density": 0, "cell_density": density, "count": count}, seed=0)
    points = np.random.default_rng(0).random((20_000, 3)) * space.placed.box
    in_cell = holders(space.placed, points).any(axis=1)
    np.testing.assert_array_equal(space.locate(points)[0] == CELL, in_cell)


def test_a_pack_of_cells_alone_names_the_keys_of_axons_that_it_ignores():
    cells, notices = {"kind": "packed", "density": 0, "cell_density": 0.3, "extra": WATER}, []
    read_settings(configure(cells | CELLS | {"count": 20}), notices)
    assert not notices
    read_settings(configure(cells | CELLS | {"radius": 2, "beading": 0.3}), notices)
    assert notices == ["This packed substrate does not use radius, beading."]


def test_beads_that_are_lost_in_rounding_leave_plain_axons():
    built = build(PACK | {"density": 0.5, "beading": 1e-17}).describe()
    assert (built["beading"], built["density"]) == pytest.approx((0, 0.5))
