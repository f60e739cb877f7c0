"""Paths: the fast walk against a plain one, and walls that hold."""

import math

import numpy as np
import pytest

from dwimaps.simulation import draws, stepping, walk
from dwimaps.simulation.cells import build_cells
from dwimaps.simulation.membranes import passing_chances
from dwimaps.simulation.start import start_walkers
from dwimaps.simulation.substrate import EXTRA, INTRA, MYELIN, draw_outer_radii, place_cylinders
from dwimaps.simulation.tissue_config import read_tissue
from dwimaps.simulation.walkers import read_field
from tests.simulation.setups import SMALL_PACK, assert_within_noise, media

COATED = media((1.0, 0.4, 2.5), (0.9, 0.5, 1.0)) | {"g_ratio": 0.7}


def build(table):
    tissue, random = read_tissue(table, []), np.random.default_rng(3)
    return place_cylinders(tissue, draw_outer_radii(tissue, random), random)


def fast_walk(substrate, medium, count, steps, dt, gaussian=False):
    """The walkers' keys and starting points, the passing chances, and the log at the end."""
    cells, time_steps = build_cells(substrate), np.array([dt], float)
    blocks = start_walkers(substrate, cells, medium, count, np.random.default_rng(medium))
    keys = read_field(blocks, "key", count).copy()
    starts = np.column_stack([read_field(blocks, axis, count) for axis in "xyz"])
    passing = passing_chances(substrate.tissue, time_steps, gaussian)
    stretches = stepping.Stretches(np.array([0, steps]), time_steps, passing)
    log = walk.walk(blocks, stretches, cells, substrate.tissue, gaussian)
    return keys, starts, passing[0], log[0, :, :count].T


def depths(substrate, points):
    """Each point's fibre, and its distance from that fibre's centre in outer radii."""
    offsets = points[:, None, :2] - substrate.centres
    offsets -= substrate.box * np.rint(offsets / substrate.box)
    scaled = np.linalg.norm(offsets, axis=2) / substrate.radii
    return scaled.argmin(axis=1), scaled.min(axis=1)


def media_at(substrate, points):
    depth = depths(substrate, points)[1]
    return np.select([depth < substrate.tissue.g_ratio, depth < 1], [INTRA, MYELIN], EXTRA)


def first_wall(substrate, point, move):
    """The share of a move until any circle of any nearby periodic image, and the normal there."""
    corner = substrate.box * np.floor(point / substrate.box)
    shifts = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3)]) * substrate.box
    centres = (substrate.centres + corner + shifts[:, None]).reshape(-1, 2)
    radii = np.tile(substrate.radii, len(shifts))
    offsets = point - np.vstack([centres, centres])
    radii = np.append(radii, substrate.tissue.g_ratio * radii)
    a, b, c = move @ move, offsets @ move, np.sum(offsets**2, axis=1) - radii**2
    roots = (-b + np.sqrt((b * b - a * c).astype(complex)) * [[-1], [1]]) / a
    shares = np.where((roots.imag == 0) & (roots.real * np.sqrt(a) > 1e-9), roots.real, np.inf)
    normal = offsets[shares.min(axis=0).argmin()] + min(shares.min(), 1) * move
    return shares.min(), normal / np.linalg.norm(normal)


def plain_walk(substrate, key, start, passing, steps, dt, draw):
    """Every position of one walker. Its medium is always read from where it is."""
    root_d = np.sqrt(substrate.tissue.column("diffusivity"))
    path = [start]
    for step in range(steps):
        point, heading = path[-1], np.array(draw(key, step))
        medium, left, collision = media_at(substrate, point[None])[0], math.sqrt(dt), 0
        while True:
            move = left * root_d[medium] * heading
            share, normal = first_wall(substrate, point[:2], move[:2])
            point = point + min(share, 1) * move
            if share > 1:
                break
            left, collision = left * (1 - share), collision + 1
            onwards = 1e-7 * normal * np.sign(heading[:2] @ normal)
            beyond = media_at(substrate, point[None, :2] + onwards)[0]
            if draws.wall_draw(key, step, collision) < passing[medium, beyond]:
                medium = beyond
            else:
                heading[:2] -= 2 * (heading[:2] @ normal) * normal
        path.append(point)
    return np.array(path)


@pytest.mark.parametrize(
    ("table", "gaussian"),
    [
        (SMALL_PACK | {"count": 20}, False),
        (SMALL_PACK | {"count": 20, "permeability": 0.5}, True),
        (SMALL_PACK | COATED | {"count": 20, "permeability": 2}, False),
        (SMALL_PACK | COATED | {"kind": "hexagonal", "radius": 2, "permeability": np.inf}, True),
        (SMALL_PACK | {"kind": "square", "radius": 0.5, "density": 0.3}, False),
    ],
)
def test_the_fast_walk_takes_the_paths_of_a_plain_one(table, gaussian):
    substrate, steps, dt = build(table), 8, 0.3
    draw = draws.gaussian_step if gaussian else draws.fixed_step
    for medium in np.flatnonzero(substrate.tissue.volume_fractions).tolist():
        keys, starts, passing, log = fast_walk(substrate, medium, 25, steps, dt, gaussian)
        for key, start, entry in zip(keys, starts, log, strict=True):
            path = plain_walk(substrate, key, start, passing, steps, dt, draw)
            expected = np.append(np.trapezoid(path, axis=0) / steps, path[-1])
            np.testing.assert_allclose(entry[: stepping.MEDIUM], expected, atol=1e-5)
            assert entry[stepping.MEDIUM] == media_at(substrate, path[-1:])[0]


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize(("steps", "dt"), [(500, 0.07), (20, 50.0)])
@pytest.mark.parametrize("sheath", [{}, COATED])
def test_no_walker_crosses_an_impermeable_wall(sheath, steps, dt, gaussian):
    substrate = build(SMALL_PACK | {"count": 200} | sheath)
    for medium in np.flatnonzero(substrate.tissue.volume_fractions).tolist():
        _, starts, _, log = fast_walk(substrate, medium, 3000, steps, dt, gaussian)
        ends = log[:, stepping.POSITION : stepping.POSITION + 3]
        assert (media_at(substrate, starts) == medium).all()
        assert (media_at(substrate, ends) == medium).all()
        assert np.linalg.norm((ends - starts)[:, :2], axis=1).mean() > 2
        if medium != EXTRA:
            (before, _), (after, depth) = depths(substrate, starts), depths(substrate, ends)
            np.testing.assert_array_equal(before, after)
        if medium == INTRA:  # Still spread evenly, with none stuck to the wall.
            enclosed = (depth / substrate.tissue.g_ratio) ** 2
            assert_within_noise(enclosed.mean(), 0.5, np.sqrt(1 / 12 / 3000))


def test_the_series_match_the_maths_library():
    for turns in np.linspace(-0.5, 0.5, 201):
        expected = math.cos(math.tau * turns), math.sin(math.tau * turns)
        assert draws.cos_sin(turns) == pytest.approx(expected, abs=1e-9)
    for x in np.geomspace(1e-10, 1, 201):
        assert draws.logarithm(x) == pytest.approx(math.log(x), abs=1e-9)
