"""Our own study: what each map reports as healthy white matter falls ill in five ways."""

from dwimaps.validation.disease import claims, figures
from dwimaps.validation.disease.fits import REPEATS, fit_all
from dwimaps.validation.disease.tissues import METHOD, QUICK_AXONS, protocols, simulate_all
from dwimaps.validation.study import BRIEF_TRAINING, Findings, Runner, Study

_QUICK = (
    "This quick run takes only the last step of each change, with {axons} axons and in longer time "
    "steps, and trains on only {voxels:,} voxels and {substrates} packs."
).format(axons=QUICK_AXONS, **BRIEF_TRAINING)


def run(runner: Runner) -> Findings:
    """One walk in each tissue serves both protocols."""
    walkers, scans = runner.size(16_000, 1000), protocols()
    simulated = simulate_all(runner, scans, walkers)
    outcomes = {name: fit_all(runner, scan, simulated[name]) for name, scan in scans.items()}
    method = [
        METHOD,
        f"Each tissue is walked by {walkers:,} walkers, and measured {REPEATS} times in Rician "
        "noise. Each model has its default method and priors, and is told sigma. dti and dki take "
        "the shortest Δ, up to b = 1000 and 3000. The true D_in is the axons' water's along them "
        "at the shortest Δ, and WXR is at the longest.",
        *[_QUICK] * runner.quick,
    ]
    tables = {"telling": claims.telling_table(outcomes), "errors": claims.error_table(outcomes)}
    plots = {name: figures.maps_by_change(name, outcome) for name, outcome in outcomes.items()}
    return Findings(" ".join(method), list(claims.judge(outcomes)), tables, plots)


STUDY = Study(
    "what each map reports of five kinds of disease",
    "A study of our own. Its claims and their criteria come from no paper.",
    run,
)
