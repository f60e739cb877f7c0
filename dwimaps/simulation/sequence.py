"""Gradient sequences as weights on a walker's mean position in each stretch of time.

A few time profiles turn a path into moments, such as the mean position during the second pulse
less that during the first. Every direction and strength is then a dot product with those.
"""

from dataclasses import dataclass

import numpy as np

from dwimaps.core.acquisition import Acquisition, is_linear
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note

MOST_MEASUREMENTS = 100_000
MOST_TIMINGS = 1000

# Steps of one length have a kurtosis of −1.2/n after n steps, which shifts a signal by 0.1/n.
STEPS_A_MEASUREMENT = 400
_DECIMALS = 6  # Times in ms that agree this far are one.


@dataclass(frozen=True, eq=False)
class Sequence:
    """M measurements over S stretches of time, through B profiles.

    Attributes:
        acquisition: the measurements as a scan lists them.
        edges: (S + 1,) the stretches' limits in ms, from 0.
        profiles: (B, S) the weight of each stretch's mean position in each moment.
        terms: (M, J) the moments that each measurement's phase is a sum over.
        wave_vectors: (M, J, 4) in rad/µm on each of those: along x, y and z, and along a direction
            that is random for each walker, which averages over all directions.
        longest_steps: (S,) in ms: time steps that resolve the sequence.
        diffusion_times: (D,) the distinct Δ in ms.
        echo_times: (M,) in ms, until which T2 acts.
    """

    acquisition: Acquisition
    edges: Array
    profiles: Array
    terms: Array
    wave_vectors: Array
    longest_steps: Array
    diffusion_times: Array
    echo_times: Array

    def stretch_ending_at(self, times: Array) -> Array:
        """(T,) the index of the stretch that ends at each of (T,) times in ms."""
        return _edge_at(self.edges, times) - 1


def _edge_at(edges: Array, times: Array) -> Array:
    return np.searchsorted(edges, times - 10.0**-_DECIMALS / 2)


def check_count(count: int, most: int, what: str) -> None:
    """Refuse a sequence that is past a size limit."""
    if count > most:
        raise InputError(
            f"The acquisition has {count:,} {what}; a simulation takes at most {most:,}. "
            "Split it over several simulations."
        )


def pulsed(acquisition: Acquisition, relaxes: bool, notices: list[str]) -> Sequence:
    """Pairs of rectangular pulses. Each first pulse starts with the walk."""
    if not is_linear(acquisition):
        raise InputError(
            "The acquisition has planar or spherical b-tensors, which no pair of pulses gives. "
            "Give their gradients as a waveform, or keep the linear volumes."
        )
    check_count(len(acquisition), MOST_MEASUREMENTS, "measurements")
    timings, timing_of = _timings(acquisition)
    check_count(len(timings), MOST_TIMINGS, "different pairs of δ and Δ")
    small, big = timings.T
    ends = np.round(big + small, _DECIMALS)
    echo_times = np.full(len(acquisition), ends.max())
    if relaxes:
        echo_times = _echo_times(acquisition, ends[timing_of], notices)
    edges = np.unique(np.concatenate([[0], small, big, ends, echo_times]))
    middles = (edges[:-1] + edges[1:]) / 2
    running = middles < ends[:, None]
    signs = (running & (middles > big[:, None])) * 1.0 - (middles < small[:, None])
    resolving = np.where(running, big[:, None], edges[-1]).min(axis=0) / STEPS_A_MEASUREMENT
    q = np.sqrt(acquisition.bvals / 1000 / (big - small / 3)[timing_of])
    return Sequence(
        acquisition=acquisition,
        edges=edges,
        profiles=signs * np.diff(edges) / small[:, None],
        terms=timing_of[:, None],
        wave_vectors=(q[:, None] * _directions(acquisition, notices))[:, None],
        longest_steps=resolving,
        diffusion_times=np.unique(big),
        echo_times=echo_times,
    )


def _timings(acquisition: Acquisition) -> tuple[Array, Array]:
    """(T, 2) the weighted volumes' distinct (δ, Δ), and (M,) which one each volume takes."""
    if acquisition.small_delta is None or acquisition.big_delta is None:
        raise InputError(
            "A simulation needs the pulses' timing. Add small_delta and big_delta, in ms, to the "
            "acquisition, or use a Camino scheme."
        )
    weighted = ~acquisition.baselines
    if not weighted.any():
        raise InputError("Every b is zero, so there is nothing to simulate. Add weighted volumes.")
    pairs = np.column_stack([acquisition.small_delta, acquisition.big_delta]).round(_DECIMALS)
    if pairs[weighted].min() == 0:
        raise InputError(f"small_delta is below {10.0**-_DECIMALS:g} ms. Give it in ms.")
    # A baseline's timing may be 0, and hardly matters, so it shares the shortest.
    timings, of_weighted = np.unique(pairs[weighted], axis=0, return_inverse=True)
    timing_of = np.full(len(pairs), np.argmin(timings.sum(axis=1)))
    timing_of[weighted] = of_weighted.reshape(-1)
    return timings, timing_of


def _echo_times(acquisition: Acquisition, pulse_ends: Array, notices: list[str]) -> Array:
    if acquisition.echo_time is None:
        notices.append(
            note(
                f"The acquisition has no echo_time, so T2 acts for {pulse_ends.max():g} ms, until "
                "the last pulse ends."
            )
        )
        return np.full(len(acquisition), pulse_ends.max())
    times = acquisition.echo_time.round(_DECIMALS)
    weighted = ~acquisition.baselines
    if (early := weighted & (times < pulse_ends)).any():
        raise InputError(
            f"An echo time of {times[early][0]:g} ms comes before its second pulse ends, at "
            f"{pulse_ends[early][0]:g} ms. Make echo_time at least Δ + δ."
        )
    return np.where(times > 0, times, times[weighted].min())


def _directions(acquisition: Acquisition, notices: list[str]) -> Array:
    """(M, 4) unit vectors; a volume with no vector takes the fourth, random direction."""
    vectors = np.zeros((len(acquisition), 3)) if acquisition.bvecs is None else acquisition.bvecs
    lacking = ~vectors.any(axis=1)
    if count := int((lacking & ~acquisition.baselines).sum()):
        notices.append(
            note(
                f"Weighted volumes without a vector ({count}) get the mean signal over all "
                "directions."
            )
        )
    return np.column_stack([vectors, lacking])
