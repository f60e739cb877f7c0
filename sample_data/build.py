"""Rebuild the sample scan and its truth: python sample_data/build.py [FOLDER]"""

import argparse
from pathlib import Path

import numpy as np
from anatomy import AFFINE, LABELS, SHAPE, draw
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from dwimaps import Acquisition, simulate
from dwimaps.core.arrays import spiral_directions
from dwimaps.core.grid import Grid
from dwimaps.io.files import write_json
from dwimaps.io.nifti import write_image
from dwimaps.io.table_writer import write_tables
from dwimaps.simulation.orientations import Orientations

SMALL_DELTA, ECHO_TIME = 8.0, 90.0  # ms
BASELINES = 8
# For each Δ in ms, the number of directions at each b in s/mm².
SHELLS = {
    20: {20: 3, 40: 3, 70: 3, 100: 3, 150: 3, 250: 3, 400: 6, 700: 6}
    | {1000: 20, 2000: 30, 3000: 20, 4500: 20, 6000: 24},
    40: {1500: 12, 4000: 16},
    70: {1500: 12, 4000: 16},
}

DIFFUSIVITY = 1.8  # µm²/ms, inside and outside the axons
# Mean radius in µm, density, and permeability in µm/ms.
WHITE_MATTER = {
    "subcortical white matter": (3.0, 0.45, 0.0),
    "genu": (2.5, 0.75, 0.0),
    "splenium": (3.5, 0.68, 0.0),
    "internal capsule": (5.0, 0.62, 0.0),
    "longitudinal fasciculus": (4.0, 0.56, 0.0),
    "lesion": (4.0, 0.56, 0.04),
    "fanning fibres": (3.0, 0.45, 0.0),
    "crossing fibres": (4.0, 0.56, 0.0),
    "thin axons": (0.6, 0.55, 0.0),
    "cellular lesion": (2.0, 0.28, 0.0),
}
DISPERSION = {"fanning fibres": 25.0, "crossing fibres": 10.0}  # degrees
# Further keys of the packs that have three dimensions.
_UNEVEN = {"distribution": "gamma", "count": 400, "dispersion": 12.0, "beading": 0.1}
RELIEF = {
    "thin axons": _UNEVEN | {"radius_sd": 0.2, "undulation": 1.0},
    "cellular lesion": _UNEVEN
    | {"radius_sd": 0.6, "cell_density": 0.3, "cell_radius": 5.0, "cell": {"diffusivity": 3.0}},
}
SHARES = {"crossing fibres": (0.6, 0.4)}
# Isotropic tissues are shares of four Gaussian pools: blood, then unimpeded, hindered and
# restricted water.
POOL_DIFFUSIVITIES = np.array([20.0, 3.0, 0.85, 0.0001])  # µm²/ms
ANALYTIC = {"CSF": (0.0, 1.0, 0.0, 0.0), "grey matter": (0.06, 0.05, 0.81, 0.08)}
S0 = dict.fromkeys(WHITE_MATTER, 250)
S0 |= {"CSF": 520, "grey matter": 340, "lesion": 300, "cellular lesion": 300}
SIGMA = 5.0
ANGLES = np.linspace(0, np.pi / 2, 31)


def shell_directions(count, random):
    """Evenly spread, and turned at random so that shells do not repeat each other."""
    golden = (1 + np.sqrt(5)) / 2
    icosahedron = [np.roll([0, sign, golden], turn) for sign in (1, -1) for turn in range(3)]
    exact = {3: np.eye(3), 6: np.array(icosahedron) / np.hypot(1, golden)}
    if count in exact:
        return exact[count]
    return Rotation.from_quat(random.normal(size=4)).apply(spiral_directions(count))


def protocol(random):
    rows = [(0, 0, 0, 0, min(SHELLS))] * BASELINES
    for big_delta, shells in SHELLS.items():
        for b, count in shells.items():
            rows += [(b, *vector, big_delta) for vector in shell_directions(count, random)]
    table = np.array(rows).round(6)
    timing = {"small_delta": SMALL_DELTA, "big_delta": table[:, 4], "echo_time": ECHO_TIME}
    return Acquisition(table[:, 0], table[:, 1:4], **timing)


def white_matter(name, acquisition, axes, walkers):
    """The (voxels, volumes) signal and the truth of one tissue, for (2, voxels, 3) axes.

    One pack along z is measured at many angles, from which every voxel's angles are interpolated.
    A crossing is the sum of two such bundles.
    """
    shells, shell_of = np.unique(
        np.column_stack([acquisition.bvals, acquisition.big_delta]), axis=0, return_inverse=True
    )
    fan = np.column_stack([np.sin(ANGLES), 0 * ANGLES, np.cos(ANGLES)])
    b, big_delta = np.repeat(shells, len(ANGLES), axis=0).T
    fans = Acquisition(
        b, np.tile(fan, (len(shells), 1)), small_delta=SMALL_DELTA, big_delta=big_delta
    )
    radius, density, permeability = WHITE_MATTER[name]
    substrate = {
        "kind": "packed",
        "count": 4000,
        "radius": radius,
        "radius_sd": radius / 10,
        "density": density,
        "permeability": permeability,
        "dispersion": DISPERSION.get(name, 0.0),
        "intra": {"diffusivity": DIFFUSIVITY},
        "extra": {"diffusivity": DIFFUSIVITY},
    } | RELIEF.get(name, {})
    config = {"seed": LABELS[name], "walkers": walkers, "substrate": substrate, "acquisition": fans}
    if name in RELIEF:  # Thin axons take many short steps.
        config |= {"walkers": walkers // 10, "time_step": 0.01 * radius**2}
    result = simulate(config)
    curves = result.signal.reshape(len(shells), -1)
    shares = SHARES.get(name, (1.0,))
    axes = axes[: len(shares)]
    bundles = [bundle_signal(curves[shell_of.reshape(-1)], acquisition, each) for each in axes]
    # The bundles cross at one angle throughout, so any voxel gives the coherence.
    fibres = Orientations(tuple(map(tuple, axes[:, 0])), shares, substrate["dispersion"])
    f = result.truth["signal_fraction"]["intra"]
    return np.tensordot(shares, bundles, 1), cumulants(shells, curves) | {
        "f": f,
        "f_total": f,
        "f_csf": 0.0,
        "f_cells": result.truth["signal_fraction"].get("cell", 0.0),
        "R": result.truth["substrate"]["R"],
        "R_spread": result.truth["substrate"]["R_spread"],
        "R_effective": result.truth["substrate"]["R_effective"],
        "WXR": result.truth["times"][-1]["WXR"],
        "permeability": permeability,
        "d_par": np.nan if name in RELIEF else DIFFUSIVITY,
        "coherence": fibres.coherence,
        "direction": axes[0] if len(axes) == 1 else np.full_like(axes[0], np.nan),
    }


def bundle_signal(curves, acquisition, directions):
    """(voxels, volumes) from each volume's signal at ANGLES, for (voxels, 3) directions."""
    angles = np.arccos(np.minimum(np.abs(acquisition.bvecs @ directions.T), 1))
    signal = [CubicSpline(ANGLES, curve)(at) for curve, at in zip(curves, angles, strict=True)]
    return np.transpose(signal)


def cumulants(shells, curves):
    """D_app and K_app of the mean over directions at the shortest Δ, in the limit of b = 0."""
    low = (shells[:, 1] == min(SHELLS)) & (shells[:, 0] <= 1000)
    mean = simpson(curves[low] * np.sin(ANGLES), x=ANGLES) / simpson(np.sin(ANGLES), x=ANGLES)
    series = np.polynomial.polynomial.polyfit(shells[low, 0] / 1000, np.log(mean), [1, 2, 3, 4])
    return {"D_app": -series[1], "K_app": 6 * series[2] / series[1] ** 2}


def isotropic(name, acquisition):
    """The (volumes,) signal and the truth of a tissue of Gaussian pools."""
    shares = np.array(ANALYTIC[name])
    # Blood's signal is gone by b = 200, so D_app and K_app are those of the other pools.
    mean = np.average(POOL_DIFFUSIVITIES[1:], weights=shares[1:])
    variance = np.average((POOL_DIFFUSIVITIES[1:] - mean) ** 2, weights=shares[1:])
    known = {"D_app": mean, "K_app": 3 * variance / mean**2, "fH": shares[2], "fR": shares[3]}
    if name == "CSF":
        known |= {"f_total": 0.0, "f_csf": 1.0}
    return np.exp(-np.outer(acquisition.bvals / 1000, POOL_DIFFUSIVITIES)) @ shares, known


def build(folder, walkers=400_000):
    random = np.random.default_rng(0)
    acquisition = protocol(random)
    labels, axes = draw()
    signal = np.zeros((*SHAPE, len(acquisition)))
    truth = {}
    for name, label in LABELS.items():
        voxels = labels == label
        if name in ANALYTIC:
            attenuation, known = isotropic(name, acquisition)
        else:
            attenuation, known = white_matter(name, acquisition, axes[:, voxels], walkers)
        signal[voxels] = S0[name] * attenuation
        for quantity, value in (known | {"S0": S0[name]}).items():
            if quantity not in truth:
                truth[quantity] = np.zeros(SHAPE + np.shape(value)[1:])
                truth[quantity][labels > 0] = np.nan
            truth[quantity][voxels] = value
    real, imaginary = random.normal(0, SIGMA, (2, *signal.shape))

    grid = Grid(SHAPE, AFFINE)
    (folder / "truth").mkdir(parents=True, exist_ok=True)
    write_image(folder / "dwi.nii.gz", np.rint(np.hypot(signal + real, imaginary)), grid, np.int16)
    write_tables(folder / "dwi", acquisition, AFFINE)
    write_image(folder / "mask.nii.gz", labels > 0, grid, np.uint8)
    write_image(folder / "truth" / "labels.nii.gz", labels, grid, np.uint8)
    write_json(folder / "truth" / "labels.json", {str(n): name for name, n in LABELS.items()})
    for quantity, image in truth.items():
        write_image(folder / "truth" / f"{quantity}.nii.gz", image, grid)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent)
    build(parser.parse_args().folder)
