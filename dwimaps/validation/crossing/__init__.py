"""Our own study: the error of each model of f, R or exchange, from one bundle to three."""

import numpy as np

from dwimaps.api.demo import sample_folder
from dwimaps.io.load import load
from dwimaps.validation.crossing import claims, figures, grey
from dwimaps.validation.crossing.fits import UNITS, Fits, fit_all
from dwimaps.validation.crossing.packs import LEAST_ANGLE, RANGES, SNR, simulate_voxels
from dwimaps.validation.study import BRIEF_TRAINING, Findings, Runner, Study, span

_QUICK = (
    "To save training, this quick run leaves out standard, --fibres any and exchange's WXR, fits "
    "sandi and nexi by least squares, and trains axons on only {substrates} packs of {walkers:,} "
    "walkers, and {voxels:,} voxels."
).format(**BRIEF_TRAINING)


def run(runner: Runner) -> Findings:
    """White matter, then grey, on the sample scan's protocol."""
    acquisition = load(sample_folder() / "dwi.nii.gz").acquisition
    packs, walkers, repeats = runner.size((128, 12_000, 4), (12, 1500, 2))
    signal, truth = simulate_voxels(runner, acquisition, packs, walkers, repeats)
    fits = fit_all(runner, signal, acquisition)
    tissues = runner.size(24, 6)
    soma = grey.soma_radius(runner, acquisition, tissues, walkers)
    exchange = grey.exchange_time(runner, acquisition, tissues, walkers)
    method = [_method(packs, walkers, repeats, fits), grey.METHOD]
    if runner.quick:
        method.append(_QUICK)
    plots = {
        "errors": figures.errors_by_model(fits, truth),
        "voxels": figures.fitted_against_true(fits, truth),
        "grey-matter": figures.grey_matter(soma, exchange),
    }
    return Findings(
        " ".join(method),
        [*claims.judge(fits, truth), *grey.judge(soma, exchange)],
        {name: claims.table(fits, truth, name) for name in UNITS},
        plots,
    )


def _method(packs: int, walkers: int, repeats: int, fits: Fits) -> str:
    of = {name: span(ends) for name, ends in RANGES.items()}
    failed = sum(np.isnan(maps["f"]).sum() for maps in fits.values())
    return (
        f"{packs} packs are spread evenly over densities of {of['density']}, mean radii of "
        f"{of['radius']} µm that vary by up to {RANGES['spread'][1]:.0%}, permeabilities of "
        f"{of['permeability']} µm/ms, and diffusivities of {of['D_in']} µm²/ms inside and outside. "
        f"Each is walked by {walkers:,} walkers, as one parallel bundle, and as one, two and three "
        f"bundles that fan by {of['dispersion']}° and cross at {LEAST_ANGLE}° or more. The "
        f"protocol is the sample scan's, with {repeats} repeats in Rician noise at SNR {SNR}. Each "
        f"model has its default method and priors, and is told sigma; {failed} fits failed and are "
        "left out. The true R is the effective radius. f of noddi is its NDI. WXR is at the "
        "longest Δ; karger's is (1 − f)(1 − exp(−Δ/t_ex)). To guess is to give every voxel the "
        "mean of the truth."
    )


STUDY = Study(
    "each model's error from one bundle to three",
    "A study of our own. Its claims and their criteria come from no paper.",
    run,
)
