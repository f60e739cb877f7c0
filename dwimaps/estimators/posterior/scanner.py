"""What a scanner and a pipeline do to a voxel's signal: relaxation, errors of gain, and noise."""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.arrays import Array
from dwimaps.core.jit import plain_kernel
from dwimaps.core.prior import Prior
from dwimaps.estimators.samples import Chunk, NoiseLevel
from dwimaps.numerics.rician import RAYLEIGH_MEAN, rician_mean

ASSUMED_T2 = 70.0  # ms, of white matter at 3 T
_NOISE_POOL = 2**16


@dataclass(frozen=True)
class Scanner:
    """The scans that one training serves. Errors are standard deviations, relative to the value.

    Attributes:
        snr: S0 over the scatter of one sample.
        real_share, filtered_share: of the scans that are real-valued, and that are magnitudes
            whose scatter has since been reduced. The rest are magnitudes as acquired.
        scatter_left: by such a denoiser, interpolation or smoothing.
        highest_floor: over S0.
        scatter_error, floor_error: in what the estimator is told of the two.
        baseline_error, gain_error: of all the baselines of one TE, and of each shell. Motion,
            pulsation and drift leave about this much in any real scan.
        t2, free_water_t2: in ms, of each pool of water.
    """

    snr: Prior = Prior(3.0, 600.0, "log", usual=(12.0, 120.0))  # noqa: RUF009
    real_share: float = 0.2
    filtered_share: float = 0.35
    scatter_left: Prior = Prior(0.12, 1.0, "log")  # noqa: RUF009
    highest_floor: float = 0.42
    scatter_error: float = 0.15
    floor_error: float = 0.08
    baseline_error: float = 0.015
    gain_error: float = 0.005
    t2: Prior = Prior(15.0, 250.0, "log", usual=(30.0, 120.0))  # noqa: RUF009
    free_water_t2: Prior = Prior(400.0, 2000.0, "log")  # noqa: RUF009

    def draw_noise(self, count: int, random: np.random.Generator) -> NoiseLevel:
        """Of some voxels, over their S0."""
        usual = Prior(*self.snr.usual or (self.snr.low, self.snr.high), "log")
        anywhere = Prior(self.snr.low, self.snr.high, "log")
        places, kinds, is_usual = random.random((3, count))
        scatter = 1 / np.where(is_usual < 0.65, usual.value(places), anywhere.value(places))
        ratio = np.where(
            kinds > 1 - self.filtered_share, 1 / self.scatter_left.value(random.random(count)), 1
        )
        # A floor that a user gives may lie anywhere between none and that of a raw magnitude.
        partial = np.maximum(random.uniform(-3, 1, count), 0)
        ratio = np.where(kinds < self.real_share, partial, ratio)
        floor = np.minimum(RAYLEIGH_MEAN * scatter * ratio, self.highest_floor)
        return NoiseLevel(np.maximum(scatter, floor / RAYLEIGH_MEAN), floor, scatter)

    def measure(
        self,
        signal: Array,
        gain: Array,
        acquisition: Acquisition,
        noise: NoiseLevel,
        random: np.random.Generator,
    ) -> Chunk:
        """The signal and gain of `Voxels` as a scan holds them, with an estimate of its noise."""
        shell_of, errors = np.zeros(len(acquisition), int), []
        for index, shell in enumerate(acquisition.shells):
            shell_of[shell.volumes] = index
            errors.append(self.baseline_error if shell.is_baseline else self.gain_error)
        gains = 1 + random.standard_normal((len(signal), len(errors))) * errors
        samples = signal.astype(np.float32, order="C")
        samples *= np.take(gains.astype(np.float32), shell_of, axis=1)
        samples *= gain.astype(np.float32)
        # Drawing each sample's noise anew would take as long as all the rest.
        normal = random.standard_normal(_NOISE_POOL + len(acquisition), np.float32)
        starts = random.integers(_NOISE_POOL, size=(len(signal), 2))
        _add_noise(samples, noise.floor / RAYLEIGH_MEAN, noise.scatter, normal, starts)
        off = random.standard_normal((2, len(signal)))
        told = noise._replace(
            scatter=noise.scatter * np.exp(self.scatter_error * off[0]),
            floor=noise.floor * np.exp(self.floor_error * off[1]),
        )
        return Chunk(samples, told.scatter, acquisition, floor=told.floor)


@plain_kernel
def _add_noise(
    samples: Array, sigmas: Array, scatters: Array, normal: Array, starts: Array
) -> None:
    """Rician noise of each voxel's sigma, with its scatter about the mean scaled to `scatters`.

    Where that would make it larger, the scatter is Gaussian. Each voxel reads two stretches of
    the `normal` draws, from its (voxels, 2) `starts`.
    """
    for voxel in range(len(samples)):
        sigma, scatter = np.float32(max(sigmas[voxel], 1e-9)), np.float32(scatters[voxel])
        row, real, imaginary = (
            samples[voxel],
            normal[starts[voxel, 0] :],
            normal[starts[voxel, 1] :],
        )
        is_rician = scatter <= np.float32(1.001) * sigma
        for k in range(len(row)):
            mean = sigma * rician_mean(row[k] / sigma)
            magnitude = np.sqrt((row[k] + sigma * real[k]) ** 2 + (sigma * imaginary[k]) ** 2)
            row[k] = mean + scatter * ((magnitude - mean) / sigma if is_rician else real[k])


def further_echo_time(acquisition: Acquisition) -> Array:
    """(N,) each volume's TE beyond the shortest, in ms."""
    times = acquisition.echo_time
    return np.zeros(len(acquisition)) if times is None else times - times.min()


def typical_gain(acquisition: Acquisition) -> Array:
    """(N,) what relaxation leaves of white matter's signal, relative to the shortest TE."""
    return np.exp(-further_echo_time(acquisition) / ASSUMED_T2)
