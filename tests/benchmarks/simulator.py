"""The simulator's speed, on two cores. Each time is that of a whole `simulate` call."""

import tracemalloc

import numpy as np

from dwimaps.api.simulate import simulate
from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import spiral_directions
from dwimaps.validation.disease.tissues import HEALTHY
from tests.benchmarks.harness import Row, best_time, run_peer
from tests.simulation.setups import CYLINDER, FIEREMANS, along, configure

JOBS = 2
WATER = {"diffusivity": 2.0}


def timed(config):
    """The best time in seconds, the walker-steps a second, and the result."""
    result = simulate(config, jobs=JOBS)
    seconds = best_time(lambda: simulate(config, jobs=JOBS))
    return seconds, config["walkers"] * result.truth["step_count"] / seconds, result


def dense_pack():
    config = configure(FIEREMANS, along([1, 0, 0], 2500, 0.7, 100), walkers=300_000)
    rate = timed(config | {"time_step": 0.07})[1] / 1e6
    whole = timed(config)[0]
    packing = timed(config | {"walkers": 10})[0]
    return [
        Row("walk among 9,000 cylinders, M steps/s", f"{rate:.0f} M steps/s", "", rate, 60),
        Row("300,000 walkers over 100 ms, s", f"{whole:.1f} s", "", whole, 10, at_least=False),
        Row("packing 9,000 cylinders, s", f"{packing:.2f} s", "", packing, 5, at_least=False),
    ]


def one_cylinder():
    walkers, steps = 50_000, 1000
    peer = run_peer("dmipy", "dmipy_sim.py", str(walkers), str(steps))
    acquisition = along([1, 0, 0], 3000, 10, 40)
    _, rate, result = timed(configure(CYLINDER, acquisition, walkers=walkers, time_step=50 / steps))
    if abs(peer["signal"] - result.signal[0]) > 4 * np.sqrt(2) * result.standard_error[0] + 0.002:
        raise RuntimeError(f"The signals differ: {result.signal[0]} and {peer['signal']}.")
    peer_rate = walkers * steps / peer["seconds"]
    ours, theirs = f"{rate / 1e6:.0f} M steps/s", f"{peer_rate / 1e6:.1f} M steps/s"
    return [Row("one cylinder, against dmipy-sim", ours, theirs, rate / peer_rate, 40)]


def many_measurements():
    shells = np.repeat([1000, 2000, 3000], 96), spiral_directions(288)
    many = Acquisition(*shells, small_delta=10, big_delta=np.tile([40, 30, 20], 96))
    # A single cylinder walks fastest, so the measurements' share of the time is greatest there.
    config = configure(CYLINDER, walkers=200_000, time_step=0.05)
    one, all_288 = (timed(config | {"acquisition": table})[0] for table in (many[:1], many))
    ours, name = f"{all_288:.2f} s against {one:.2f} s", "cost of 288 measurements over one"
    return [Row(name, ours, "", all_288 / one, 1.5, at_least=False)]


def lattice_of_axons(side):
    """Numbered axons of 7 voxels' radius, which slant through the image and fill 55% of it."""
    x, y = np.indices((side, side))
    numbers = 1 + x // 16 * (side // 16) + y // 16
    plane = np.where(np.hypot(x % 16 - 7.5, y % 16 - 7.5) < 6.8, numbers, 0).astype(np.uint16)
    image = np.empty((side,) * 3, np.uint16, order="F")
    for z in range(side):
        image[:, :, z] = np.roll(plane, (z // 4, z // 8), (0, 1))
    return image


def in_an_image():
    """Over 10⁹ steps, which must leave every walker on its own side of the walls."""
    substrate = {"kind": "image", "image": lattice_of_axons(512), "voxel_size": 0.1}
    substrate |= {"labels": {"intra": "1:"}, "intra": WATER, "extra": WATER}
    config = configure(substrate, along([1, 0, 0], 2500, 2, 15), walkers=50_000)
    tracemalloc.start()
    result = simulate(config, jobs=JOBS)
    memory = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    # Tracing slows a run, so the time is that of others.
    seconds = best_time(lambda: simulate(config, jobs=JOBS), 2)
    steps, walkers = 50_000 * result.truth["step_count"], result.truth["walkers"]
    escaped = abs(walkers["end"]["intra"] - walkers["start"]["intra"])
    return steps / seconds / 1e6, [
        Row("512³ image: GB above the image", f"{memory:.2f} GB", "", memory, 1, at_least=False),
        Row("512³ image: walkers that escaped", f"{steps:.2g} steps", "", escaped, 0, False),
    ]


def three_dimensions():
    cylinders = configure(FIEREMANS, along([1, 0, 0], 2500, 0.7, 100), walkers=300_000)
    beside = timed(cylinders | {"time_step": 0.07})[1] / 1e6
    rate, rows = in_an_image()
    tissue = HEALTHY | {"beading": 0.3, "cell_density": 0.1, "density": 0.45}
    beads = timed(configure(tissue, along([1, 0, 0], 2500, 2, 15), walkers=30_000))[1] / 1e6
    peer = f"{beside:.0f} M steps/s among cylinders"
    return [
        Row("512³ image, M steps/s", f"{rate / beside:.2f} times", peer, rate, 40),
        *rows,
        Row("beads and cells, M steps/s", f"{beads / beside:.2f} times", peer, beads, 10),
    ]


def run():
    return dense_pack() + three_dimensions() + one_cylinder() + many_measurements()
