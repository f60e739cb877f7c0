"""The water exchange ratio WXR, learned for one protocol from simulated packs of axons."""

from dwimaps.pipeline.calibration.fitter import with_calibration
from dwimaps.pipeline.calibration.run import calibrate

__all__ = ["calibrate", "with_calibration"]
