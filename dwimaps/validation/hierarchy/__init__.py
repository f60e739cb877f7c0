"""Panagiotaki et al. (2009): two-compartment models ranked on a simulated fixed callosum."""

from dwimaps.models.tensor import PANAGIOTAKI
from dwimaps.validation.hierarchy import experiment
from dwimaps.validation.hierarchy.findings import judge, plots, tables
from dwimaps.validation.study import Findings, Runner, Study


def run(runner: Runner) -> Findings:
    """Tables 1 and 2, and figure 3."""
    ranking = experiment.measure(runner)
    return Findings(ranking.method, judge(ranking), tables(ranking), plots(ranking))


STUDY = Study("which two-compartment model white matter needs", PANAGIOTAKI, run)
