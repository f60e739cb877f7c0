"""Fieremans et al. (2008): the bi-exponential and the cumulant expansion in a phantom."""

from dwimaps.models.biexponential import FIEREMANS
from dwimaps.validation.cumulant import experiment
from dwimaps.validation.cumulant.claims import judge
from dwimaps.validation.cumulant.figures import plots, tables
from dwimaps.validation.study import Findings, Runner, Study


def run(runner: Runner) -> Findings:
    """Figures 1 to 7, and the remarks on noise."""
    phantom = experiment.measure(runner)
    return Findings(phantom.method, judge(phantom), tables(phantom), plots(phantom))


STUDY = Study("the bi-exponential against the cumulant expansion", FIEREMANS, run)
