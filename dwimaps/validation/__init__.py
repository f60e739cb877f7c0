"""The experiments of five papers and two of our own, run through the public simulator and fitter.

A paper's claim has a criterion that follows from its words. A claim that fails, theirs or ours, is
reported and never adjusted.
"""

from dwimaps.validation.run import validate

__all__ = ["validate"]
