"""A calibration and its file: JSON of plain numbers, never code. See docs/exchange.md."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.estimators.calibrated import protocol
from dwimaps.estimators.calibrated.features import term_count
from dwimaps.estimators.calibrated.protocol import ShellSummary
from dwimaps.estimators.calibrated.regressor import Regressor
from dwimaps.estimators.calibrated.tissue import QUANTITIES
from dwimaps.estimators.posterior.file import KIND, damaged, read_record
from dwimaps.estimators.posterior.perceptron import Layer
from dwimaps.io.files import write_text
from dwimaps.io.text import read_text

FORMAT = 1

_SCORES = ("rmse", "rmse_of_guessing", "rmse_of_regions", "explained_variance")


@dataclass(frozen=True, eq=False)
class Calibration:
    """A regressor, and the protocol that it is for.

    Attributes:
        summary: the file's contents but for the regressor and the checksum.
    """

    summary: dict[str, Any]
    shells: list[ShellSummary]
    regressor: Regressor

    @property
    def checksum(self) -> str:
        """Of all numbers that maps and notices depend on, however the file has been laid out."""
        about = self.summary
        described = [
            *(
                [*shell[:3], shell.echo_time or 0, *shell[4:6], *shell.spread]
                for shell in self.shells
            ),
            [about["big_delta"], *about["snr_range"], *(about["direction"] or ())],
            *(about["ranges"][name] for name in QUANTITIES),
            [about["error"][name] for name in _SCORES],
        ]
        digest = hashlib.sha256()
        for numbers in (*described, *self.regressor.arrays()):
            # Adding 0 turns −0 into 0, as some editors of JSON do.
            digest.update((np.array(numbers, "<f8") + 0).astype("<f8").tobytes())
        return digest.hexdigest()


def write_calibration(path: Path, calibration: Calibration) -> None:
    """One line for each key, so that the summary can be read above the weights."""
    regressor = {
        **vars(calibration.regressor),
        "networks": [[layer._asdict() for layer in net] for net in calibration.regressor.networks],
    }
    record = calibration.summary | {"checksum": calibration.checksum, "regressor": regressor}
    lines = (
        f'  "{key}": {json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist)}'
        for key, value in record.items()
    )
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def is_calibration(path: Path) -> bool:
    """Whether this file was written as one, even if it has been damaged since."""
    try:
        return f'"{KIND}"' in read_text(path)
    except InputError:
        return False


def read_calibration(path: Path) -> Calibration:
    """The calibration in a file, once it is known to be whole."""
    record = read_record(path)
    try:
        return _from_record(record)
    except (KeyError, ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise damaged(path, error) from None


def _from_record(record: dict[str, Any]) -> Calibration:
    summary = {key: x for key, x in record.items() if key not in ("checksum", "regressor")}
    shells = [protocol.from_record(shell) for shell in record["protocol"]]
    calibration = Calibration(summary, shells, _regressor(record["regressor"]))
    if record["format"] != FORMAT or record["error"]["verdict"] not in (
        "informative",
        "weak",
        "none",
    ):
        raise ValueError("its format or its verdict is unknown")
    summary["substrates"] = int(record["substrates"])
    if calibration.checksum != record["checksum"]:
        raise ValueError("its numbers do not match its checksum")
    # The checksum does not cover the arrays' shapes; one trial does.
    trial = np.zeros((2, sum(term_count(shell.directions) for shell in shells)))
    wxr = calibration.regressor.wxr(trial)
    calibration.regressor.outside(trial, wxr)
    calibration.regressor.deviation(wxr)
    return calibration


def _regressor(record: dict[str, Any]) -> Regressor:
    def array(table: dict[str, Any], name: str) -> Any:
        return np.array(table[name], np.float64)

    return Regressor(
        networks=[
            [Layer(array(layer, "weights"), array(layer, "biases")) for layer in network]
            for network in record["networks"]
        ],
        reach=float(record["reach"]),
        **{name: array(record, name) for name in ("centre", "whitening", "limits", "spread")},
    )
