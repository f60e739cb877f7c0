"""What a training consists of, and how it is stored."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.acquisition import Acquisition, from_record, to_record
from dwimaps.core.arrays import Array, Vector
from dwimaps.core.prior import Prior
from dwimaps.estimators.posterior.basis import Basis, Curves
from dwimaps.estimators.posterior.file import read_numbers, write_numbers
from dwimaps.estimators.posterior.novelty import Clusters
from dwimaps.estimators.posterior.perceptron import Layer, Network
from dwimaps.models.model import S0

Errors = dict[str, dict[str, float]]


class HeldOut(NamedTuple):
    """Errors on simulated voxels that the training never saw, and in which the map has a meaning.

    Attributes:
        snr: (levels,) rising.
        rmse, coverage: (levels, targets) the error, and how often ±1.96 sd held the truth.
        rmse_of_guessing: (targets,) the prior's own standard deviation.
        largest_misfit: (levels,) above which a voxel is unlike the prior.
    """

    snr: Array
    rmse: Array
    rmse_of_guessing: Array
    coverage: Array
    largest_misfit: Array

    def errors_at(self, snr: float, targets: list[str]) -> Errors:
        """For each target but S0: "rmse", "rmse_of_guessing", "explained" and "coverage"."""
        errors = {}
        for k, name in enumerate(targets):
            rmse, coverage = (
                float(np.interp(np.log(snr), np.log(self.snr), table[:, k]))
                for table in (self.rmse, self.coverage)
            )
            guessing = float(self.rmse_of_guessing[k])
            found = {"rmse": rmse, "rmse_of_guessing": guessing}
            found |= {"explained": explained_share(rmse, guessing), "coverage": coverage}
            errors[name] = {key: float(f"{x:.4g}") for key, x in found.items()}
        del errors[S0.name]
        return errors

    def is_misfit(self, misfit: Array, noise: Array) -> Array:
        """(voxels,) from the root mean square residual and the noise, both over the baseline."""
        return misfit > np.interp(noise, 1 / self.snr[::-1], self.largest_misfit[::-1])


def explained_share(error: float, guessing: float) -> float:
    """Of the prior's variance, by an estimate with this error."""
    return max(1 - (error / guessing) ** 2, 0.0) if guessing > 1e-9 else 0.0


@dataclass(frozen=True, eq=False)
class Training:
    """A trained regressor, with all that is needed to apply it.

    Attributes:
        id: a digest of its recipe.
        nominal: the table that it was made for.
        priors, direction, seed: as in its recipe.
        tissue: "living" or "fixed".
        packs: how many were simulated.
        ranges: of each target, in the order of the networks' outputs.
        networks: whose estimates are averaged.
        spread_scale: (targets,) makes ±1.96 sd hold the truth in 95% of the prior's voxels.
        readout: (H + 1, radial functions) from the first network's last hidden layer to the
            spherical mean of the signal without noise.
        clusters: for `novelty.is_novel`.
    """

    id: str
    nominal: Acquisition
    priors: dict[str, Prior]
    direction: Vector | None
    seed: int
    tissue: str
    packs: int
    ranges: dict[str, tuple[float, float]]
    basis: Basis
    networks: list[Network]
    spread_scale: Array
    readout: Array
    clusters: list[Clusters]
    held_out: HeldOut | None

    def errors_at(self, snr: float) -> Errors:
        """`HeldOut.errors_at` for its targets."""
        assert self.held_out is not None
        return self.held_out.errors_at(snr, list(self.ranges))


class Stored(NamedTuple):
    """A training, the scan's table that it was asked for, and which nominal volume stands for each
    volume of that table."""

    training: Training
    acquisition: Acquisition
    places: Array


def write_training(path: Path, stored: Stored, about: dict[str, Any]) -> None:
    """`about` names the model, and may add a summary."""
    training = stored.training
    plain = {
        "nominal": to_record(training.nominal),
        "priors": {name: asdict(prior) for name, prior in training.priors.items()},
    }
    scan = {"acquisition": to_record(stored.acquisition), "places": stored.places.tolist()}
    write_numbers(path, about, scan, vars(training) | plain)


def read_training(path: Path) -> Stored:
    """What `write_training` wrote."""
    return read_numbers(path, _stored_from)


def _stored_from(scan: dict[str, Any], stored: dict[str, Any]) -> Stored:
    curves, slopes, noise = stored["basis"]
    training = replace(
        Training(**stored),
        nominal=_table_from(stored["nominal"]),
        priors=priors_from(stored["priors"]),
        direction=stored["direction"] and tuple(stored["direction"]),
        ranges={name: (low, high) for name, (low, high) in stored["ranges"].items()},
        basis=Basis(Curves(*curves), Curves(*slopes), noise),
        networks=[[Layer(*layer) for layer in network] for network in stored["networks"]],
        clusters=[Clusters(*band) for band in stored["clusters"]],
        held_out=HeldOut(*stored["held_out"]),
    )
    return Stored(training, _table_from(scan["acquisition"]), np.array(scan["places"], int))


def _table_from(record: dict[str, Any]) -> Acquisition:
    """An editor of JSON may have written each 2.0 as 2."""
    floats = {k: x and np.array(x, float) for k, x in record.items() if k != "baselines"}
    return from_record(record | floats)


def priors_from(stored: dict[str, Any]) -> dict[str, Prior]:
    """From each one's fields."""
    return {name: _prior_from(**fields) for name, fields in stored.items()}


def _prior_from(low: float, high: float, shape: str, usual: list[float] | None) -> Prior:
    shape = "skewed" if shape == "leaning" else shape  # Its name in format 2.
    return Prior(low, high, shape, (usual[0], usual[1]) if usual else None)
