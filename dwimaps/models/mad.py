"""Four modes of apparent diffusion: flow, unimpeded, hindered and restricted (Damen et al.)."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.acquisition import Acquisition
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import DIFFUSIVITY, Parameter, fraction
from dwimaps.core.prior import Prior
from dwimaps.models.compartments.csf import D_CSF
from dwimaps.models.formula import DecayModel
from dwimaps.models.model import S0, Values
from dwimaps.models.requirements import Requirements
from dwimaps.models.settings import Settings
from dwimaps.models.shell_choice import averaged_volumes
from dwimaps.models.starting import SearchState, Start

D_RESTRICTED = 1e-4
DF_BOUNDS, DH_BOUNDS, ALPHA_BOUNDS = (5.0, 300.0), (0.1, 3.0), (0.5, 1.0)
D_UNIMPEDED = replace(D_CSF, name="DUI", meaning="Diffusivity of the unimpeded mode")
_FLOW = Prior(8.0, 150.0, "log")
_HIGH_B = 2900.0  # s/mm²


class Mad(DecayModel):
    name = "mad"
    summary = "Multimodal apparent diffusion: flow, unimpeded, hindered and restricted water"
    equation = "S/S0 = fF exp(−b DF) + fUI exp(−b DUI) + fH exp(−(b DH)^alphaH) + fR exp(−0.0001 b)"
    citation = (
        "Damen FC, Scotti A, Damen FW, Saran N, Valyi-Nagy T, Vukelich M, Cai K. Conference "
        "abstract on the multimodal apparent diffusion (MAD) model."
    )
    requirements = Requirements(6)
    parameters = (
        S0,
        fraction("fF", 0.04, "Share of the flow mode", Prior(0.0, 0.4, usual=(0.0, 0.12))),
        fraction("fUI", 0.1, "Share of the unimpeded mode", Prior(0.0, 1.0, usual=(0.0, 0.35))),
        fraction("fR", 0.1, "Share of the restricted mode", Prior(0.0, 0.6, usual=(0.0, 0.3))),
        Parameter(
            "DF",
            DF_BOUNDS,
            30.0,
            DIFFUSIVITY,
            "Pseudo-diffusivity of the flow mode",
            domain=(1e-3, np.inf),
            prior=_FLOW,
            fixed_prior=_FLOW,
        ),
        Parameter(
            "DH",
            DH_BOUNDS,
            0.8,
            DIFFUSIVITY,
            "Diffusivity of the hindered mode",
            domain=(1e-3, np.inf),
            prior=Prior(0.15, 2.2, usual=(0.3, 1.8)),
        ),
        Parameter(
            "alphaH",
            ALPHA_BOUNDS,
            0.9,
            "",
            "Stretching exponent of the hindered mode",
            domain=(0.1, 2.0),
            prior=ALPHA_BOUNDS,
        ),
        D_UNIMPEDED,
    )
    shares, remainder = ("fF", "fUI", "fR"), "fH"
    diagnostics = ("chi", "low_b_bad")

    @staticmethod
    def formula(b: Any, fF: Any, fUI: Any, fR: Any, DF: Any, DH: Any, alphaH: Any, DUI: Any) -> Any:
        return (
            fF * np.exp(-b * DF)
            + fUI * np.exp(-b * DUI)
            + (1 - fF - fUI - fR) * np.exp(-((b * DH) ** alphaH))
            + fR * np.exp(-b * D_RESTRICTED)
        )

    def penalties(self, parameters: Mapping[str, Any]) -> list[Any]:
        """Wide enough for tumour and CSF as well as healthy tissue. The manual lists them.

        That of fUI levels off and DH meets a wall near DUI, so that CSF is read as unimpeded.
        """
        return [
            (parameters["fF"] - 0.05) / 0.1,
            2.7 * np.tanh((parameters["fUI"] - 0.15) / 0.15 / 2.7),
            (parameters["fR"] - 0.12) / 0.15,
            np.log(parameters["DF"] / 30.0) / 0.8,
            np.log(parameters["DH"] / 0.9) / 0.6,
            (parameters["DH"] / (0.8 * parameters["DUI"])) ** 12,
            (parameters["alphaH"] - 0.88) / 0.12,
        ]

    @property
    def maps(self) -> dict[str, MapInfo]:
        own = super().maps
        return {
            **{name: own[name] for name in ("fF", "fUI")},
            "fH": MapInfo("", "Share of the hindered mode"),
            **own,
            "chi": MapInfo("", "Root mean square residual of the shells' means, over S0"),
            "low_b_bad": MapInfo(
                "", "Pearson's r of signal against b up to 150 s/mm²; −1 is clean"
            ),
        }

    def to_scalars(self, values: Values) -> Values:
        return values | {"fH": np.maximum(1 - values["fF"] - values["fUI"] - values["fR"], 0.0)}

    def starts(self, search: SearchState) -> Iterator[Start]:
        # The hindered mode can stand in for either of its neighbours, which makes several minima.
        yield Start({})
        yield Start({"fUI": 0.45, "fR": 0.03, "DH": 0.35, "alphaH": 0.95, "DF": 60.0})
        yield Start({"fUI": 0.02, "fR": 0.15, "DH": 1.8, "alphaH": 0.65, "DF": 15.0})

    def lacks(self, acquisition: Acquisition, settings: Settings) -> str | None:
        if missing := super().lacks(acquisition, settings):
            return missing
        highest = acquisition.bvals[averaged_volumes(acquisition, settings.along)].max()
        if highest < _HIGH_B:
            return (
                "needs high b-values, of about 3000 s/mm² or more, to see the restricted mode, and "
                f"this scan stops at {highest:g}"
            )
        return None
