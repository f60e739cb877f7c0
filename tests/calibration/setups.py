"""A short protocol with two diffusion times, and voxels for it."""

from pathlib import Path

import numpy as np

import dwimaps

# Made for `protocol()` by an early release. It must open, and give the same WXR, for good.
FORMAT_1 = Path(__file__).with_name("format1.json")
SAMPLE = Path(__file__).resolve().parents[2] / "sample_data"
TINY = {"substrates": 20, "walkers": 100, "radius": (4, 6)}


def protocol(shells=((1000, 20, 12), (4000, 20, 24), (4000, 60, 24)), baselines=4, **options):
    """From shells of b, Δ and the number of directions."""
    rows = [(0, 20, 0, 0, 0)] * baselines
    for b, big_delta, count in shells:
        for k in range(count):
            z, azimuth = (k + 0.5) / count, 2.4 * k
            ring = np.sqrt(1 - z * z)
            rows.append((b, big_delta, ring * np.cos(azimuth), ring * np.sin(azimuth), z))
    table = np.array(rows)
    options = {"small_delta": 8, "big_delta": table[:, 1]} | options
    return dwimaps.Acquisition(table[:, 0], table[:, 2:], **options)


def changed(acquisition, **columns):
    names = ("bvals", "bvecs", "small_delta", "big_delta", "echo_time")
    return dwimaps.Acquisition(**{name: getattr(acquisition, name) for name in names} | columns)


def leaky_sticks(acquisition, times=(5000, 100, 20), axis=(0.6, 0, 0.8)):
    """A plain formula whose slow share fades with these times, in ms."""
    b, cos2 = acquisition.bvals / 1000, (acquisition.bvecs @ axis) ** 2
    f = 0.25 + 0.35 * np.exp(-acquisition.big_delta / np.array(times)[:, None])
    return 100 * np.exp(-1.8 * b * cos2) * (f + (1 - f) * np.exp(-0.8 * b * (1 - cos2)))


def fit(signal, acquisition, calibration=FORMAT_1, **options):
    scan = dwimaps.Scan(signal, acquisition)
    return dwimaps.fit(scan, "exchange", calibration=calibration, **options)


def pack(radius, density, permeability, inside=2.0, outside=2.0, axis=(1, 2, 3)):
    return {
        "kind": "packed",
        "axis": axis,
        "radius": radius,
        "density": density,
        "permeability": permeability,
        "intra": {"diffusivity": inside},
        "extra": {"diffusivity": outside},
    }
