"""Voxels of crossing and fanning fibres, made without the package's own mixing of fibres."""

import numpy as np
from scipy import ndimage

import dwimaps
from dwimaps.api.demo import sample_folder
from dwimaps.core.arrays import spiral_directions
from tests import synthetic

SPHERE = spiral_directions(400)


def fibre_weights(count, random, bundles=(1, 2, 3), kappa=(4, 60)):
    """(count, 400) shares of the directions in SPHERE, in Watson bundles about random axes."""
    weights = np.zeros((count, len(SPHERE)))
    for row in weights:
        concentration = np.exp(random.uniform(*np.log(kappa)))
        for share in random.dirichlet(np.ones(random.choice(bundles))):
            row += share * watson(random.standard_normal(3), concentration)
    return weights


def watson(axis, kappa, directions=SPHERE):
    density = np.exp(kappa * ((directions @ axis / np.linalg.norm(axis)) ** 2 - 1))
    return density / density.sum()


def summed(model, acquisition, weights, **parameters):
    """(voxels, N) the sum of one straight bundle along each direction of SPHERE."""
    parameters = {name: np.broadcast_to(x, len(weights))[:, None] for name, x in parameters.items()}
    signals = [
        np.einsum(
            "vd,vdn->vn",
            weights[rows],
            dwimaps.predict(
                model, acquisition, direction=SPHERE, **{k: x[rows] for k, x in parameters.items()}
            ),
        )
        for rows in np.array_split(np.arange(len(weights)), 1 + len(weights) // 50)
    ]
    return np.vstack(signals)


def crossing_cylinders(count=600):
    """The sample's acquisition, zeppelin-cylinder's parameters, and fibres for each voxel."""
    acquisition, random = (
        dwimaps.load(sample_folder() / "dwi.nii.gz").acquisition,
        np.random.default_rng(3),
    )
    ranges = {"f": (0.1, 0.9), "R": (0.5, 6), "d_par": (1.2, 2.6), "d_perp": (0.3, 1.0)}
    truth = {name: random.uniform(*ends, count) for name, ends in ranges.items()}
    return acquisition, truth, fibre_weights(count, random)


def perfused(count=3000):
    """The b-values, SNR and parameters of a test of ivim."""
    f, slow, fast = np.random.default_rng(2).random((3, count))
    bvals = [0, 10, 20, 30, 50, 80, 100, 150, 200, 300, 400, 600, 800]
    return bvals, 30, {"f": 0.4 * f, "D": 0.3 + 2.2 * slow, "D_star": 5 * 20**fast}


def four_modes(count=3000):
    """The b-values, SNR and parameters of a test of mad, on its validation study's tissues."""
    random = np.random.default_rng(2)
    shares = {"fR": (0, 0.25), "fUI": (0, 0.3), "fF": (0, 0.1)}
    ranges = shares | {"DH": (0.4, 1.6), "alphaH": (0.6, 1), "DF": (10, 100)}
    truth = {name: random.uniform(*ends, count) for name, ends in ranges.items()}
    return synthetic.MAD_B, 50, truth | {"fH": 1 - sum(truth[name] for name in shares)}


def rmse(found, truth):
    return float(np.sqrt(np.mean((np.ravel(found) - np.ravel(truth)) ** 2)))


def white_matter(scan, mask):
    """Where FA is above 0.3, away from the mask's noisy rim."""
    inner = ndimage.binary_erosion(mask, np.ones((3, 3, 1)), iterations=2)
    return inner & (dwimaps.fit(scan, "dti", mask=mask)["FA"] > 0.3)


def split_half_correlation(scan, mask, model, name="f", **options):
    """Pearson's r in white matter, between maps of every other volume in the order of b."""
    white = white_matter(scan, mask)
    order, data = np.argsort(scan.acquisition.bvals, kind="stable"), scan.data
    halves = [
        dwimaps.Scan(data[..., half], scan.acquisition[half], scan.affine)
        for half in (order[::2], order[1::2])
    ]
    maps = [dwimaps.fit(half, model, mask=mask, **options)[name][white] for half in halves]
    return np.corrcoef(maps)[0, 1]


def other_simulators_packs(real_data, name):
    """The acquisition, the signals over their baselines, and the truth's columns."""
    scan = dwimaps.load(real_data / name / "dwi.nii.gz")
    signal = scan.data.reshape(-1, len(scan.acquisition))
    signal = signal / signal[:, scan.acquisition.baselines].mean(axis=1, keepdims=True)
    return scan.acquisition, signal, np.genfromtxt(real_data / name / "truth.tsv", names=True)


def covered(result, name, truth):
    """The share of voxels whose ±1.96 sd holds the truth."""
    return float(np.mean(np.abs(result[name] - truth) <= 1.96 * result[f"{name}_sd"]))


# In zeppelin-cylinder-sphere's terms.
DISEASES = {
    "thin axons": {"f": 0.62, "R": 0.6, "d_par": 2.1, "d_perp": 0.6, "f_sphere": 0.03},
    "axon loss": {"f": 0.17, "R": 1.2, "d_par": 2.0, "d_perp": 1.25, "f_sphere": 0.05},
    "gliosis": {"f": 0.4, "R": 1.5, "d_par": 1.8, "d_perp": 0.8, "f_sphere": 0.25},
    "ischaemia": {"f": 0.5, "R": 1.5, "d_par": 0.9, "d_perp": 0.4, "f_sphere": 0.1},
    "tumour": {"f": 0.0, "R": 1.0, "d_par": 1.5, "d_perp": 1.5, "f_sphere": 0.6},
}


def diseased(name, acquisition, count=40, cell_radius=5.5):
    """(count, N) signals of one of `DISEASES` in one to three bundles, and its f and f_cells."""
    tissue = DISEASES[name]
    weights = fibre_weights(count, np.random.default_rng(5), kappa=(5, 30))
    model = "zeppelin-cylinder-sphere"
    signal = summed(model, acquisition, weights, R_sphere=cell_radius, **tissue)
    return signal, tissue["f"] * (1 - tissue["f_sphere"]), tissue["f_sphere"]
