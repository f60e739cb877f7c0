"""The experiments of five papers, rerun through the public simulator and fitter.

Each claim's criterion follows from its paper's words. One that fails is reported, never adjusted.
"""

from dwimaps.validation.run import validate

__all__ = ["validate"]
