"""A small brain with ventricles, and what scanners and pipelines do to its noise."""

import numpy as np
from scipy import ndimage
from scipy.signal import resample

from tests import synthetic

AFFINE = np.diag([2.0, 2, 2, 1])
S0 = 1000.0


def protocol(highest=5000):
    shells = {b: n for b, n in {1000: 20, 2000: 24, 3000: 24, 5000: 32}.items() if b <= highest}
    return synthetic.shells(shells, 6)


def brain(acquisition, shape=(22, 22, 10), ventricles=True, f=0.36, fanning=6.0):
    """The (X, Y, Z, N) signal, and a mask of the white matter that is well clear of the water.

    Its fibres fan out by Watson's κ = `fanning` about an axis that turns smoothly over the image.
    """
    from tests.tissues import SPHERE

    random = np.random.default_rng(0)
    axes = ndimage.gaussian_filter(random.standard_normal((*shape, 3)), (2.5, 2.5, 2.5, 0))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    shares = np.exp(fanning * (axes @ SPHERE.T) ** 2)
    b, cos2 = acquisition.bvals / 1000, (SPHERE @ acquisition.bvecs.T) ** 2
    bundle = f * np.exp(-b * 2.2 * cos2) + (1 - f) * np.exp(-b * (0.65 + 1.1 * cos2))
    signal = shares / shares.sum(axis=-1, keepdims=True) @ bundle
    water = np.zeros(shape, bool)
    water[8:14, 7:15, 2:-2] = ventricles
    signal[water] = 1.8 * np.exp(-3 * b)
    return S0 * signal, ~ndimage.binary_dilation(water, iterations=3)


def real_valued(signal, sigma, seed=1):
    return signal + sigma * np.random.default_rng(seed).standard_normal(signal.shape)


def magnitude(signal, sigma, coils=1):
    """The root sum of squares over the coils, of which the first has all the signal."""
    others = np.random.default_rng(2).chisquare(2 * coils - 1, signal.shape)
    return np.sqrt(real_valued(signal, sigma) ** 2 + sigma**2 * others)


def shifted(samples, order=1):
    """By half a voxel along each axis, as a correction for motion might."""
    volumes = np.moveaxis(samples, -1, 0)
    return np.stack([ndimage.shift(x, 0.5, order=order, mode="mirror") for x in volumes], axis=-1)


def zero_filled(signal, sigma):
    """The magnitude of an image whose matrix was doubled in plane."""
    samples = real_valued(signal, sigma) + 1j * real_valued(0 * signal, sigma, seed=3)
    for axis in (0, 1):
        samples = resample(samples, 2 * samples.shape[axis], axis=axis)
    return np.abs(samples)
