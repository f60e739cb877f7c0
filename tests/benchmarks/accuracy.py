"""The manual's figures of accuracy: errors on unseen tissue, and repeatability on a real brain."""

import nibabel as nib
import numpy as np

import dwimaps
from dwimaps.api.demo import sample_folder
from tests import synthetic, tissues
from tests.benchmarks.harness import DATA


def camino():
    acquisition, signal, truth = tissues.other_simulators_packs(DATA, "camino-dispersed")
    print(f"Camino's fanning packs at SNR 30; guessing: {truth['f'].std():.3f}")
    for model in ("axons", "standard", "smt", "zeppelin-stick"):
        f = synthetic.fit(model, acquisition, synthetic.rician(signal, 30), sigma=1 / 30)["f"]
        biases = [np.mean((f - truth["f"])[truth["kappa"] == k]) for k in np.unique(truth["kappa"])]
        print(f"  {model}: RMSE of f {tissues.rmse(f, truth['f']):.3f}, bias {np.round(biases, 3)}")


def other_packs():
    for name, columns in (
        ("hexagonal-packs", {"f": "f", "R": "R"}),
        ("leaky-packs", {"f": "f", "R": "R_effective", "WXR": "WXR"}),
    ):
        acquisition, signal, truth = tissues.other_simulators_packs(DATA, name)
        result = synthetic.fit("axons", acquisition, synthetic.rician(signal, 50), sigma=1 / 50)
        print(f"{name} at SNR 50")
        for map, true in ((map, truth[column]) for map, column in columns.items()):
            print(
                f"  {map}: RMSE {tissues.rmse(result[map], true):.3f}, guessing {true.std():.3f}, "
                f"bias {np.mean(result[map] - true):+.3f}, "
                f"coverage {tissues.covered(result, map, true):.0%}"
            )


def diseases():
    two_shells = synthetic.shells({1000: 50, 2000: 50}, 5, small_delta=21, big_delta=43)
    shares, strong = ("f", "f_cells"), dwimaps.load(sample_folder() / "dwi.nii.gz").acquisition
    for protocol, acquisition, snr in (("The sample's", strong, 50), ("Clinical", two_shells, 30)):
        print(f"{protocol} protocol at SNR {snr}")
        for name in tissues.DISEASES:
            signal, f, f_cells = tissues.diseased(name, acquisition, 200)
            noisy = synthetic.rician(signal, snr)
            axons, *others = (
                synthetic.fit(model, acquisition, noisy, sigma=1 / snr)
                for model in ("axons", "standard", "smt", "noddi")
            )
            found = [f"{axons[x].mean():.2f} ± {axons[f'{x}_sd'].mean():.2f}" for x in shares]
            rest = [x["f" if "f" in x else "NDI"].mean() for x in others]
            print(
                f"  {name}: f {f:.2f}, f_cells {f_cells:.2f}; axons {', '.join(found)}, holding f "
                f"in {tissues.covered(axons, 'f', f):.0%}; standard, smt, noddi {np.round(rest, 2)}"
            )


def cylinders():
    acquisition, truth, weights = tissues.crossing_cylinders()
    signal = synthetic.rician(
        tissues.summed("zeppelin-cylinder", acquisition, weights, **truth), 50
    )
    print(
        f"One to three bundles at SNR 50; guessing: {truth['f'].std():.2f}, {truth['R'].std():.2f}"
    )
    for fibres in ("any", "one"):
        result = synthetic.fit("zeppelin-cylinder", acquisition, signal, fibres=fibres, sigma=0.02)
        errors = {name: round(tissues.rmse(result[name], truth[name]), 3) for name in ("f", "R")}
        print(f"  zeppelin-cylinder --fibres {fibres}: {errors}")


def decays():
    for model, name, (bvals, snr, truth) in (
        ("ivim", "f", tissues.perfused()),
        ("mad", "fH", tissues.four_modes()),
    ):
        acquisition = dwimaps.Acquisition(bvals)
        signal = synthetic.rician(dwimaps.predict(model, acquisition, **truth), snr)
        for method in ("posterior", None):
            found = synthetic.fit(model, acquisition, signal, method=method, sigma=1 / snr)[name]
            error = tissues.rmse(found, truth[name])
            print(f"{model} {method}: {name} {error:.3f}; guessing: {truth[name].std():.3f}")


def halves():
    scan = dwimaps.load(DATA / "brain-8-shells" / "dwi.nii.gz")
    mask = nib.load(DATA / "brain-8-shells" / "mask.nii.gz").get_fdata() > 0
    for model, fibres in (
        *((name, "any") for name in ("axons", "standard", "zeppelin-cylinder")),
        ("zeppelin-cylinder", "one"),
    ):
        r = tissues.split_half_correlation(scan, mask, model, fibres=fibres)
        print(f"Split halves, {model} --fibres {fibres}: r of f {r:.2f}")


def edges():
    """standard's bias and coverage where the truth lies in the outer tenths of its prior."""
    acquisition, random = synthetic.hcp(), np.random.default_rng(0)
    ranges = {"f": (0.05, 0.95), "D_in": (1, 3), "d_par": (1, 3), "d_perp": (0.1, 1.2)}
    truth = {name: random.uniform(*ends, 3000) for name, ends in ranges.items()}
    weights = tissues.fibre_weights(3000, random)
    signal = tissues.summed(
        "standard", acquisition, weights, f_csf=0.1 * random.random(3000), **truth
    )
    result = synthetic.fit("standard", acquisition, synthetic.rician(signal, 30), sigma=1 / 30)
    for name in ("f", "D_in"):
        place, error = np.interp(truth[name], ranges[name], (0, 1)), result[name] - truth[name]
        print(f"standard {name}, {result.metadata['maps'][name]['trust']}")
        for low, high in ((0, 0.1), (0.1, 0.9), (0.9, 1)):
            part = (low <= place) & (place < high)
            covered = np.mean(np.abs(error[part]) <= 1.96 * result[f"{name}_sd"][part])
            print(f"  {low} to {high}: bias {error[part].mean():+.3f}, coverage {covered:.0%}")


if __name__ == "__main__":
    for measure in (camino, other_packs, diseases, cylinders, decays, halves, edges):
        measure()
