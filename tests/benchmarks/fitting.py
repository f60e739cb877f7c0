"""Voxels a second through `dwimaps.fit`, on two cores, beside each peer on the same signals."""

import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel, color_fa
from dipy.reconst.fwdti import FreeWaterTensorModel
from dipy.reconst.ivim import IvimModel
from dipy.reconst.qti import QtiModel

import dwimaps
from tests import synthetic
from tests.benchmarks.harness import DATA, Row, best_time, best_times, run_peer


def scan_of(model, acquisition, voxels):
    """Random tissue at SNR 30."""
    exact = dwimaps.predict(model, acquisition, **synthetic.tissue(model, voxels))
    return dwimaps.Scan(synthetic.rician(exact, 30).astype(np.float32), acquisition)


def rates(scan, *fits):
    """Of each (model, options), with every map taken out as an array and kernels compiled."""

    def fit(model, options):
        return dict(dwimaps.fit(scan, model, **{"jobs": 2, **options}))

    times = best_times([partial(fit, *each) for each in fits], 5)
    return [len(scan.data) / seconds for seconds in times]


def rate(scan, model, **options):
    return rates(scan, (model, options))[0]


def versus(name, ours, peer_name, peer, target):
    return Row(name, f"{ours:,.0f} voxels/s", f"{peer_name}: {peer:,.1f}", ours / peer, target)


def dipy_rate(model_class, scan, voxels, take_maps):
    model = model_class(synthetic.dipy_table(scan.acquisition))
    return voxels / best_time(lambda: take_maps(model.fit(scan.data[:voxels])), 2)


def against_dmipy(model, voxels, peer_voxels):
    scan = scan_of(model, synthetic.hcp(), voxels)
    few, table = scan.data[:peer_voxels], scan.acquisition
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        columns = {
            name: getattr(table, name) for name in ("bvals", "bvecs", "small_delta", "big_delta")
        }
        np.savez(path, signal=few, **columns)
        peer = run_peer("dmipy", "dmipy_fit_rate.py", model, path)
    one, two = rates(scan, (model, {"jobs": 1}), (model, {}))
    yield versus(f"{model}, 288 volumes", two, "dmipy-fit", peer["rate"], 1000)
    worse = np.mean(
        dwimaps.fit(dwimaps.Scan(few, table), model)["rmse"] > np.array(peer["rmse"]) * 1.000001
    )
    yield Row(
        f"{model}: share of voxels fitted worse than dmipy-fit",
        f"{worse:.0%}",
        "",
        worse,
        0.01,
        False,
    )
    yield versus(f"{model}, two threads", two, "one thread", one, 1.7)


def against_dipy():
    scan = scan_of("zeppelin-stick", synthetic.hcp(), 200_000)
    peer = dipy_rate(
        TensorModel,
        scan,
        30_000,
        lambda x: (x.md, x.ad, x.rd, color_fa(x.fa, x.evecs), x.lower_triangular()),
    )
    yield versus("dti, 288 volumes", rate(scan, "dti"), "DIPY", peer, 30)
    scan = scan_of("zeppelin-stick", synthetic.clinical(), 200_000)
    runs = [
        (
            rate(scan, "dki", method="wls"),
            dipy_rate(DiffusionKurtosisModel, scan, 3000, lambda x: (x.mk(), x.ak(), x.rk())),
        )
        for _ in range(5)
    ]
    ours, peer = sorted(runs, key=lambda both: both[0] / both[1])[2]
    yield versus("dki --method wls, 96 volumes, median of five runs", ours, "DIPY", peer, 300)
    yield versus("dki, 96 volumes", rate(scan, "dki"), "DIPY", peer, 50)
    bvals = synthetic.IVIM_B
    scan = scan_of("ivim", dwimaps.Acquisition(bvals, np.tile([1, 0, 0], (len(bvals), 1))), 100_000)
    peer = dipy_rate(IvimModel, scan, 300, lambda fit: fit.model_params)
    yield versus("ivim, 21 volumes", rate(scan, "ivim"), "DIPY", peer, 500)
    yield versus(
        "mad, 22 volumes",
        rate(scan_of("mad", synthetic.protocol_for("mad"), 20_000), "mad"),
        "DIPY's IVIM",
        peer,
        50,
    )


def against_dipys_slow_fits():
    scan = scan_of("zeppelin-stick", synthetic.protocol_for("qti"), 200_000)
    peer = dipy_rate(QtiModel, scan, 3000, lambda x: (x.md, x.fa, x.ufa, x.k_bulk, x.k_mu))
    ours = rate(scan, "qti", method="wls")
    yield versus("qti --method wls, 116 volumes", ours, "DIPY", peer, 50)
    scan = scan_of("fwdti", synthetic.protocol_for("fwdti"), 100_000)
    peer = dipy_rate(FreeWaterTensorModel, scan, 500, lambda fit: (fit.f, fit.fa, fit.md))
    yield versus("fwdti, 70 volumes", rate(scan, "fwdti"), "DIPY", peer, 300)
    scan = scan_of("dti", synthetic.shells({1000: 30}, 2), 200_000)
    spoilt = scan.data.copy()
    spoilt[:, [7, 13]] *= 0.3
    scan = dwimaps.Scan(spoilt, scan.acquisition)
    restore = partial(TensorModel, fit_method="RESTORE", sigma=1 / 30)
    peer = dipy_rate(restore, scan, 2000, lambda fit: (fit.fa, fit.md))
    ours = rate(scan, "dti", robust=True, sigma=1 / 30)
    yield versus("dti --robust, 2 of 32 volumes dropped", ours, "DIPY's RESTORE", peer, 50)


def against_swissknife():
    source = DATA / "grey-matter-exchange"
    whole = dwimaps.load(source / "dwi.nii.gz")
    signal, table = whole.data[nib.load(source / "mask.nii.gz").get_fdata() > 0], whole.acquisition
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        columns = {name: getattr(table, name) for name in ("bvals", "small_delta", "big_delta")}
        np.savez(path, signal=signal[::32], **columns)
        peer = run_peer("swissknife", "swissknife_nexi.py", path)["rate"]
    ours = rate(dwimaps.Scan(np.tile(signal, (4, 1)), table), "nexi", method="least-squares")
    yield versus("nexi by least squares, 21 shells", ours, "graymatter-swissknife", peer, 2000)


def time_ratio(name, scan, ours, reference, target):
    """`ours` and `reference` are a model's name and its options."""
    first, second = rates(scan, ours, reference)
    return Row(
        f"{name}: time",
        f"{first:,.0f} voxels/s",
        f"plain {reference[0]}: {second:,.0f}",
        second / first,
        target,
        False,
    )


def costs_of_extras():
    plain = ("zeppelin-cylinder", {})
    for model, protocol, acquisition in [
        ("exchange", "three Δ", synthetic.strong()),
        ("exchange", "the paper's protocol", synthetic.exchange_paper()),
        ("exchange", "288 volumes at b ≤ 3000", synthetic.hcp()),
        ("karger", "three Δ", synthetic.strong()),
    ]:
        yield time_ratio(
            f"{model}, {protocol}", scan_of(model, acquisition, 15_000), (model, {}), plain, 2
        )
    for model, voxels in (("ball-stick", 60_000), ("zeppelin-cylinder", 15_000)):
        scan = scan_of(model, synthetic.hcp(), voxels)
        yield time_ratio(
            f"{model} --uncertainty", scan, (model, {"uncertainty": True}), (model, {}), 1.3
        )
        yield time_ratio(
            f"{model} --noise rician", scan, (model, {"noise": "rician"}), (model, {}), 3
        )


def run():
    yield from against_dmipy("ball-stick", 100_000, 300)
    yield from against_dmipy("zeppelin-cylinder", 30_000, 60)
    yield from against_dipy()
    yield from against_dipys_slow_fits()
    yield from against_swissknife()
    yield from costs_of_extras()
