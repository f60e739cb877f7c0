"""Protocols, tissues and noise for tests and benchmarks."""

import numpy as np
from dipy.core.gradients import gradient_table

import dwimaps
from dwimaps.core.arrays import spiral_directions
from dwimaps.models.registry import find_model
from dwimaps.numerics.frames import frames_along

IVIM_B = (
    0,
    10,
    20,
    30,
    40,
    60,
    80,
    100,
    120,
    140,
    160,
    180,
    200,
    300,
    400,
    500,
    600,
    700,
    800,
    900,
    1000,
)
MAD_B = (
    0,
    10,
    20,
    40,
    60,
    80,
    110,
    150,
    200,
    300,
    450,
    600,
    800,
    1000,
    1300,
    1600,
    2000,
    2500,
    3000,
    3600,
    4300,
    5000,
)

# Plausible tissue: (lowest, highest) of each parameter.
TISSUE = {
    "f": (0.25, 0.8),
    "d_par": (1.2, 2.3),
    "d_perp": (0.4, 0.9),
    "d_perp1": (0.7, 1.1),
    "d_perp2": (0.3, 0.6),
    "D_in": (1.4, 2.4),
    "R": (2.0, 4.5),
    "R_spread": (0.5, 1.2),
    "f_csf": (0.05, 0.25),
    "f_dot": (0.03, 0.15),
    "f_sphere": (0.1, 0.3),
    "R_sphere": (5.0, 9.0),
    "f_neurite": (0.25, 0.45),
    "f_soma": (0.2, 0.4),
    "R_soma": (5.0, 9.0),
    "D_ex": (0.8, 1.3),
    "k": (0.04, 0.12),
    "t_ex": (15.0, 80.0),
    "NDI": (0.25, 0.8),
    "ODI": (0.03, 0.5),
    "FWF": (0.02, 0.3),
    "f_slow": (0.2, 0.7),
    "D_slow": (0.1, 0.4),
    "D_fast": (1.0, 2.5),
    "D": (0.5, 1.6),
    "D_star": (8.0, 60.0),
    "D_app": (0.5, 1.2),
    "ADC": (0.5, 2.5),
    "K_app": (0.3, 0.8),
    "fF": (0.02, 0.1),
    "fUI": (0.03, 0.3),
    "fR": (0.03, 0.25),
    "DF": (15.0, 80.0),
    "DH": (0.5, 1.2),
    "alphaH": (0.75, 0.98),
}


def rotation(seed):
    matrix = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
    return matrix * np.linalg.det(matrix)


def shells(counts, baselines=6, **timing):
    """An acquisition from {b: directions}, each shell turned differently."""
    bvals = np.repeat([0, *counts], [baselines, *counts.values()])
    parts = [spiral_directions(count) @ rotation(k) for k, count in enumerate(counts.values())]
    return dwimaps.Acquisition(bvals, np.vstack([np.zeros((baselines, 3)), *parts]), **timing)


def joined(*acquisitions):
    names = ("bvals", "bvecs", "small_delta", "big_delta", "echo_time")
    columns = {name: [getattr(a, name) for a in acquisitions] for name in names}
    return dwimaps.Acquisition(
        **{k: np.concatenate(v) for k, v in columns.items() if v[0] is not None}
    )


def hcp():
    """288 volumes at one timing."""
    return shells({1000: 90, 2000: 90, 3000: 90}, 18, small_delta=10.6, big_delta=43.1)


def clinical():
    """96 volumes in two shells."""
    return shells({1000: 45, 2500: 45})


def strong():
    """Three Δ with gradients to 300 mT/m, on which every directional model is determined."""
    counts = {600: 12, 1500: 20, 3000: 24, 6000: 24}
    return joined(*(shells(counts, 3, small_delta=8, big_delta=time) for time in (18, 35, 70)))


def exchange_paper():
    """The protocol of Davoodi-Bojd et al."""
    counts = {360: 6, 1440: 21, 3240: 24, 5760: 24, 9000: 50}
    return shells(counts, 1, small_delta=10, big_delta=18)


def of_shapes(counts, baselines=4, **timing):
    """From the number of directions for each b, by the b-tensors' shape."""
    parts = [shells(own, baselines * (k == 0)) for k, own in enumerate(counts.values())]
    b, vectors = (np.concatenate([getattr(x, name) for x in parts]) for name in ("bvals", "bvecs"))
    shapes = np.repeat(list(counts), list(map(len, parts)))
    return dwimaps.Acquisition(b, vectors, b_delta=shapes, **timing)


def b_tensors(acquisition):
    """(N, 3, 3) in ms/µm²."""
    b, s = acquisition.bvals[:, None, None] / 1000, acquisition.b_delta[:, None, None]
    outer = acquisition.bvecs[:, :, None] * acquisition.bvecs[:, None]
    return b * ((1 - s) / 3 * np.eye(3) + s * outer)


def dipy_table(acquisition):
    """DIPY wants a unit vector for a spherical volume too."""
    vectors = np.where(acquisition.b_delta[:, None] == 0, [1.0, 0, 0], acquisition.bvecs)
    tensors = None if (acquisition.b_delta == 1).all() else 1000 * b_tensors(acquisition)
    return gradient_table(acquisition.bvals, bvecs=vectors, b0_threshold=0, btens=tensors)


def protocol_for(model):
    """An acquisition that suits the model."""
    decays = {"ivim": IVIM_B, "mad": MAD_B, "biexp": MAD_B, "cumulant": (*IVIM_B, 1500, 2000, 2500)}
    if model in decays:
        return dwimaps.Acquisition(decays[model])
    if model == "standard":
        return shells(dict.fromkeys((200, 500, 1000, 1600, 2500, 4000, 6000, 10_000), 12))
    if model == "qti":
        return of_shapes({shape: {200: 6, 1000: 20, 2000: 30} for shape in (1, -0.5)})
    if model == "fwdti":
        return shells({500: 32, 1500: 32})
    return clinical() if model in ("dti", "dki", "tensor") else strong()


def tissue(model, count, seed=0, **ranges):
    """Random parameters for `dwimaps.predict`, one row a voxel."""
    random, found = np.random.default_rng(seed), find_model(model)
    frames = frames_along(*random.standard_normal((2, count, 3)))
    constants = {parameter.name for parameter in found.parameters if parameter.constant}
    values = {k: v for k, v in found.typical(frames).items() if k not in constants}
    ranges = TISSUE | ({"f": (0.05, 0.3)} if model == "ivim" else {}) | ranges
    for name in values:
        if name in ranges:
            values[name] = random.uniform(*ranges[name], count)
    if "tensor" in values:
        values["tensor"] = values["tensor"] * random.uniform(0.6, 1.2, (count, 1))
    return values


def gaussian(signal, snr, seed=1):
    return signal + np.random.default_rng(seed).standard_normal(signal.shape) / snr


def rician(signal, snr, seed=1):
    return np.hypot(gaussian(signal, snr, seed), gaussian(0 * signal, snr, seed + 1000))


def fit(model, acquisition, signal, **options):
    return dwimaps.fit(dwimaps.Scan(signal, acquisition), model, **options)


def share_worse_than_truth(result, measured, exact):
    """How often the fit leaves a larger residual than the true parameters do."""
    true_rmse = np.sqrt(np.mean((measured.astype(np.float32) - exact) ** 2, axis=-1))
    return np.mean(~(result["rmse"] <= true_rmse * (1 + 1e-6)))


def angles(first, second):
    """Degrees between axes, whatever their signs."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    across = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.degrees(np.arctan2(across, np.abs(np.sum(first * second, axis=-1))))
