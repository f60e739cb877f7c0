"""The walk in an image, against exact signals, long-time limits and smooth walls."""

import numpy as np
import pytest
from scipy.special import j1, spherical_jn

from dwimaps.api.simulate import simulate
from dwimaps.simulation import stepping
from dwimaps.simulation.config import read_settings
from dwimaps.simulation.engine import Plan
from dwimaps.simulation.sequence import pulsed
from dwimaps.simulation_io.reading import with_image
from tests.simulation.setups import along, assert_within_noise, configure

WATER = {"diffusivity": 2.0}


def grid(shape, size):
    """The voxels' centres along each axis, from the image's centre."""
    sizes = np.broadcast_to(size, 3)
    axes = [(np.arange(n) - (n - 1) / 2) * own for n, own in zip(shape, sizes, strict=True)]
    return np.meshgrid(*axes, indexing="ij")


def image(labels, size, /, **keys):
    labels = np.asarray(labels, int)
    return {
        "kind": "image",
        "image": labels,
        "voxel_size": size,
        "intra": WATER,
        "extra": WATER,
    } | keys


def at(substrate, time, walkers, **options):
    """The truth after this long."""
    config = configure(substrate, along([1, 0, 0], 1000, time / 100, time), walkers=walkers)
    return simulate(config | options).truth["times"][0]


@pytest.mark.parametrize("size", [0.25, (0.2, 0.3, 0.4)])
@pytest.mark.parametrize("shape", ["cylinder", "sphere"])
def test_a_voxelised_shape_gives_its_diffraction_pattern(shape, size):
    x, y, z = grid((32, 32, 32 if shape == "sphere" else 1), size)
    qr = np.array([0.5, 1.5, 2.5, 3.5, 5.0])
    acquisition = along([0.6, 0.8, 0], 1000 * (qr / 3) ** 2 * 12, 0.01, 12)
    substrate = image(x**2 + y**2 + z**2 < 9, size)
    result = simulate(configure(substrate, acquisition, walkers=40_000, start="intra"))
    exact = 3 * spherical_jn(1, qr) / qr if shape == "sphere" else 2 * j1(qr) / qr
    np.testing.assert_allclose(result.signal, exact**2, atol=0.01)


def test_a_beaded_tube_reaches_the_limit_of_fick_and_jacobs():
    x, y, z = grid((20, 20, 80), 0.125)
    labels = np.hypot(x, y) < 0.8 + 0.2 * np.sin(2 * np.pi * z / 10)
    areas = labels.sum(axis=(0, 1))
    found = at(image(labels, 0.125, edges="periodic"), 16, 20_000, start="intra", time_step=0.003)[
        "parallel"
    ]
    assert found["D_app"] == pytest.approx(2 / areas.mean() / np.mean(1 / areas), rel=0.03)


def test_a_lattice_of_spheres_reaches_maxwells_limit():
    labels = 3 * (np.linalg.norm(grid((48,) * 3, 0.1), axis=0) < 1.9)
    substrate = image(labels, 0.1, edges="periodic", cell=WATER)
    found = at(substrate, 5, 15_000, start="extra")
    mean = (found["parallel"]["D_app"] + 2 * found["perpendicular"]["D_app"]) / 3
    assert mean == pytest.approx(2 * 2 / (2 + np.mean(labels > 0)), rel=0.03)


def smooth_shapes():
    """Each one's labels, its voxels' size, and its surface over its volume."""
    x, y, z = grid((20, 20, 20), 1.0)
    yield "sphere", x**2 + y**2 + z**2 < 64, 1.0, 3 / 8
    yield "cylinder", x**2 + y**2 < 49, 1.0, 2 / 7
    yield "wall", np.abs(x) < 5, 1.0, 1 / 5
    # Along the box's diagonal, and so along that of each of its copies.
    offsets = np.stack([x, y, z], -1)[..., None, :] + 20 * np.vstack(
        [np.eye(3), -np.eye(3), [0] * 3]
    )
    across = np.sum(offsets**2, -1) - offsets.sum(-1) ** 2 / 3
    yield "oblique cylinder", across.min(-1) < 36, 1.0, 2 / 6
    yield "oblique wall", (x + 2 * y) % 20 < 10, 1.0, np.sqrt(5) / 5
    x, y, z = grid((20, 20, 12), (1, 1, 2))
    yield "sphere in long voxels", x**2 + y**2 + z**2 < 81, (1, 1, 2), 3 / 9


@pytest.mark.parametrize("shape", list(smooth_shapes()), ids=lambda shape: shape[0])
def test_a_staircase_exchanges_as_the_smooth_wall_does(shape):
    _, labels, size, surface = shape
    # Diffusion is quick beside the wall, so both sides stay mixed.
    substrate, time = image(labels, size, edges="periodic", permeability=0.004), 120
    found, outside = at(substrate, time, 40_000, start="intra")["WXR"], 1 - labels.mean()
    rate = -np.log1p(-found / outside) * outside / time
    assert rate == pytest.approx(0.004 * surface, rel=0.05)


def jumble(seed=0, shape=(9, 8, 7)):
    """Labels 0 to 6 at random, so that there is every kind of edge and corner."""
    return np.random.default_rng(seed).integers(7, size=shape)


JUMBLED = {
    "labels": {"intra": "1:3", "myelin": 4, "cell": [5, 6]},
    "myelin": {"diffusivity": 0.5, "concentration": 0.4},
    "cell": {"diffusivity": 1.0, "concentration": 0.8},
}


@pytest.mark.parametrize("steps", ["fixed", "gaussian"])
@pytest.mark.parametrize("permeability", [0.3, "inf"])
def test_walkers_keep_their_concentrations(permeability, steps):
    labels = jumble().repeat(2, 0).repeat(2, 2)
    substrate = image(labels, (0.5, 1, 0.7), permeability=permeability, **JUMBLED)
    config = configure(substrate, along([1, 0, 0], 1000, 1, 4), walkers=20_000, steps=steps)
    truth = simulate(config | {"time_step": 0.02 if permeability == 0.3 else 0.004}).truth
    start, end = (np.array([*truth["walkers"][when].values()]) for when in ("start", "end"))
    assert truth["times"][0]["WXR"] > 0.2
    assert_within_noise(end, start, np.sqrt(start))


def walk_objects(substrate, walkers, steps, gaussian=False):
    """For each compartment, the label that its walkers start in and end in, by their positions."""
    config = with_image(configure(substrate), None)
    plan = Plan(read_settings(config, []), pulsed(config["acquisition"], False, []), [])
    space, labels = plan.build().space, substrate["image"]
    dt = np.array([1 / 12])
    stretches = stepping.Stretches(np.array([0, steps]), dt, np.zeros((1, 4, 4)))
    for medium in range(4):
        blocks = space.start(medium, walkers, np.random.default_rng(medium))
        starts = np.array([blocks[axis].ravel() for axis in "xyz"])
        log = space.walk(blocks, stretches, gaussian)[0]
        found = []
        for points in (starts, log[stepping.POSITION : stepping.POSITION + 3]):
            indices, shape = np.floor(points).astype(int), np.array(labels.shape)[:, None]
            if substrate.get("edges") != "periodic":
                indices = np.minimum(indices % (2 * shape), 2 * shape - 1 - indices % (2 * shape))
            found.append(labels[tuple(indices % shape)])
        yield found


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("edges", ["mirror", "periodic"])
def test_no_walker_crosses_a_sealed_wall_or_corner(edges, gaussian):
    substrate = image(jumble(), 1.0, edges=edges, **JUMBLED)
    for before, after in walk_objects(substrate, 640, 3000, gaussian):
        np.testing.assert_array_equal(before, after)


def test_touching_objects_stay_apart_unless_they_share_a_label():
    slabs = (1 + np.arange(8) // 2)[:, None, None]
    numbered = image(slabs, 0.5, labels={"intra": "1:"})
    assert at(numbered, 20, 4000, steps="fixed")["perpendicular"]["D_app"] < 1.1
    merged = image(slabs * 5, 0.5, labels={"extra": "1:"})
    for substrate in (merged, numbered | {"permeability": "inf"}):
        found = at(substrate, 20, 4000)["perpendicular"]
        assert_within_noise(found["D_app"], 2, found["D_app_se"])


def test_a_stack_of_leaky_walls_resists_in_series():
    slabs = (1 + np.arange(16) // 4)[None, None]
    substrate = image(slabs, 0.25, labels={"intra": "1:4"}, edges="periodic", permeability=1.0)
    found = at(substrate, 30, 20_000)["parallel"]
    assert_within_noise(found["D_app"], 1 / (1 / 2 + 1 / 1.0), found["D_app_se"], 0.005)


def test_a_cell_has_its_own_wall_and_t2():
    labels = np.repeat([1, 0, 3, 0], 4)[:, None, None]
    cell = WATER | {"permeability": 0.2, "t2": 20}
    config = configure(
        image(labels, 0.5, cell=cell), along([1, 0, 0], [0, 1000], 2, 10), walkers=4000
    )
    leaky = simulate(config | {"start": "cell"}).truth
    assert leaky["walkers"]["end"]["extra"] > 1000
    assert leaky["walkers"]["end"]["intra"] == 0
    config["substrate"] |= {"permeability": 0.0, "cell": cell | {"permeability": 0}}
    shares = simulate(config).truth["signal_fraction"]
    assert shares["cell"] / shares["intra"] == pytest.approx(np.exp(-12 / 20))


def test_the_axis_names_the_images_fibres_and_a_crossing_turns_them():
    _, y, z = grid((1, 8, 8), 0.2)
    substrate = image(np.hypot(y, z) < 0.6, 0.2, axis="x")
    acquisition = along([1, 0, 0], [1000] * 3, 2, 10)
    acquisition.bvecs = np.eye(3)
    config = configure(substrate, acquisition, start="intra", walkers=5000)
    one, free = simulate(config), np.exp(-2)
    assert one.truth["times"][0]["parallel"]["D_app"] == pytest.approx(2, rel=0.08)
    assert_within_noise(one.signal, [free, 1, 1], one.standard_error, 0.005)
    two = simulate(config | {"substrate": substrate | {"axis": [[1, 0, 0], [0, 1, 0]]}})
    assert_within_noise(two.signal, [(1 + free) / 2] * 2 + [1], two.standard_error, 0.005)
    fan = simulate(config | {"substrate": substrate | {"dispersion": 61.2}})
    assert_within_noise(fan.signal, 0.5981, fan.standard_error, 0.005)  # √π erf(√2) / 2√2


def test_free_water_in_an_image_is_free_under_any_waveform():
    gradient = 150 * np.cos(2 * np.pi * (np.arange(200) + 0.5) / 100)
    waveform = {"waveform": gradient[None, :, None] * [0.6, 0, 0.8], "waveform_step": 0.2}
    result = simulate(configure(image(np.zeros((3, 2, 1)), 1.0), waveform, walkers=8000))
    assert_within_noise(
        result.signal, np.exp(-0.002 * result.acquisition.bvals), result.standard_error
    )


@pytest.mark.filterwarnings("error")
def test_still_water_beside_leaky_walls_keeps_all_its_signal():
    labels = np.repeat([0, 1, 7], 4)[:, None, None]
    still = {"myelin": {"diffusivity": 0}, "labels": {"myelin": np.array(7)}}
    config = configure(image(labels, 0.5, permeability=0.02, **still), walkers=100, start="myelin")
    np.testing.assert_allclose(simulate(config).signal, 1, atol=1e-6)
