"""A methods paragraph, written from the records, with its references."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from dwimaps.core.acquisition import from_record
from dwimaps.report.contents import FolderContents
from dwimaps.report.overview import (
    Record,
    describe_b,
    describe_timing,
    name_of,
    public_text,
    records_of,
    scans_of,
)
from dwimaps.report.tables import training_table
from dwimaps.report.wording import counted, listed, number

_DIPY = "Garyfallidis E, et al. DIPY. Front Neuroinform 8:8 (2014)."
_MPPCA = "Veraart J, et al. NeuroImage 142:394 (2016)."
_GIBBS = "Kellner E, Dhital B, Kiselev VG, Reisert M. Magn Reson Med 76:1574 (2016)."
_DRIFT = "Vos SB, et al. Magn Reson Med 77:285 (2017)."
_BIC = "Schwarz G. Ann Stat 6:461 (1978)."
_AFTER_YEAR = re.compile(r"(?<=\(\d{4}\)\.)\s+")
_VERBATIM = ("method", "order", "along", "calibration")


class Methods:
    """The text of the methods section.

    Attributes:
        paragraphs: one for each scan.
        references: what they cite; [1] is the first.
        equations: by model.
        commands: by command, what it made.
        trainings: for each posterior, its model's name, its training's record and that as a table.
    """

    def __init__(self, contents: FolderContents) -> None:
        self.references: list[str] = []
        self.equations: dict[str, str] = {}
        records = records_of(contents)
        self.paragraphs = [self._paragraph(scan, contents.compared) for scan in scans_of(records)]
        self.commands: dict[str, list[str]] = defaultdict(list)
        for record in records:
            self.commands[public_text(record["command"], record)].append(name_of(record))
        self.trainings = [
            (output.record["model"], output.record["training"], training_table(output.record))
            for output in contents.models
            if output.record.get("training")
        ]

    def _paragraph(self, records: Sequence[Record], compared: Sequence[str]) -> str:
        acquisition = from_record(records[0]["inputs"]["acquisition"])
        b, timing = describe_b(acquisition), describe_timing(acquisition)
        versions = listed(dict.fromkeys(record["version"] for record in records))
        scan = f"A diffusion scan of {counted(len(acquisition), 'volume')}"
        if series := records[0]["inputs"].get("series"):
            scan += f" in {len(series)} series"
        if b:
            scan += f" with b = {b}"
        if timing:
            scan += f" ({timing})"
        sentences = [f"{scan} was analysed with dwimaps {versions}."]
        prepared: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        for record in records:
            for name, model in record.get("models", {record.get("model"): record}).items():
                self.equations[name] = model["equation"]
                preparation = self._preparation(model["options"], record["inputs"]["voxels"])
                how = _fitting(model, record, len(acquisition))
                prepared[preparation][how].append(name + self._cite(model["citation"]))
        for preparation, fits in prepared.items():
            sentences.append(preparation)
            for how, names in fits.items():
                subject = "models {} were" if len(names) > 1 else "model {} was"
                sentences.append(f"The {subject.format(listed(names))} fitted {how}.")
        if any(len(r.get("table", ())) > 1 or r.get("model") in compared for r in records):
            sentences.append(
                f"Models were compared by the Bayesian information criterion{self._cite(_BIC)}."
            )
        return " ".join(sentences)

    def _preparation(self, options: Record, voxels: int) -> str:
        steps = []
        if options.get("gain") == "level":
            steps.append("levelled in gain by their baselines")
        elif options.get("gain") == "auto":  # It is recorded only for joined series.
            steps.append("levelled in gain between series, by baselines of equal TE")
        if options.get("drift"):
            steps.append(f"corrected for signal drift{self._cite(_DRIFT)}")
        if options.get("denoise"):
            steps.append(f"denoised by MP-PCA{self._cite(_MPPCA, _DIPY)}")
        if options.get("degibbs"):
            steps.append(f"corrected for Gibbs ringing{self._cite(_GIBBS)}")
        if options.get("smooth"):
            steps.append(f"smoothed with a Gaussian of {number(options['smooth'])} mm FWHM")
        mask = options.get("mask", "none")
        rules = {"auto": ["an automatic mask"], "none": []}.get(str(mask), ["a given mask"])
        if "fa_min" in options:
            rules.append(f"an FA of at least {number(options['fa_min'])}")
        if "direction" in options:
            angle, axis = number(options["max_angle"]), _value(options["direction"])
            rules.append(f"a principal axis within {angle}° of {axis}")
        cleaning = f"The images were {listed(steps)}. " if steps else ""
        chosen = f", chosen by {listed(rules)}" if rules else ""
        if excluded := options.get("exclude"):
            numbers = listed(map(str, excluded))
            subject = "Volumes {} were" if len(excluded) > 1 else "Volume {} was"
            cleaning = f"{subject.format(numbers)} left out, counting from 0. {cleaning}"
        return f"{cleaning}The analysis took in {counted(voxels, 'voxel')}{chosen}."

    def _cite(self, *citations: str) -> str:
        works = [work for text in citations for work in _AFTER_YEAR.split(text) if work]
        self.references += [work for work in dict.fromkeys(works) if work not in self.references]
        numbers = sorted({self.references.index(work) + 1 for work in works})
        return f" [{', '.join(map(str, numbers))}]" if numbers else ""


def _fitting(model: Record, record: Record, volumes: int) -> str:
    options, inputs = model["options"], record["inputs"]
    text = "to their mean signal" if "table" in record else "in each voxel"
    if (used := len(inputs.get("volumes_used", range(volumes)))) < volumes:
        text += f" to {used:,} of the volumes"
    if isinstance(options.get("b_max"), int | float):
        text += f" with b up to {options['b_max']:g} s/mm²"
    if "diffusion_time" in options:
        text += f" at Δ = {number(options['diffusion_time'])} ms"
    if options.get("method") == "posterior":
        text += ", as the posterior mean learnt from simulations of this protocol"
    if options.get("fibres") == "any":
        text += ", for any arrangement of fibres"
    text += _noise(model, inputs)
    details = [public_text(detail, record) for detail in _details(model)]
    return f"{text} ({'; '.join(details)})" if details else text


def _noise(model: Record, inputs: Record) -> str:
    # The posterior finds the kind of noise from the samples.
    if not (kind := model.get("training", model["options"]).get("noise")):
        return ""
    text = f", assuming {kind.capitalize()} noise"
    if inputs.get("floor") is not None and (kind == "rician" or "training" in model):
        floor, scatter = (number(inputs[name], 3) for name in ("floor", "scatter"))
        return f"{text} with a median floor of {floor} and scatter of {scatter}"
    if kind == "rician" and inputs["sigma"] is not None:
        return f"{text} with a median σ of {number(inputs['sigma'], 3)}"
    return text


def _details(model: Record) -> list[str]:
    options = model["options"]
    details = [
        f"{name}: {_value(options[name])}"
        for name in _VERBATIM
        if options.get(name) not in (None, "posterior")
    ]
    if training := model.get("training"):
        details.append(f"priors for {training['tissue']} tissue")
    if options.get("robust"):
        details.append("outlying samples left out")
    if options.get("grad_dev"):
        details.append("corrected for gradient non-linearity")
    if options.get("starts"):
        details.append(counted(options["starts"], "perturbed restart"))
    held = model.get("constants", {}) | options.get("fix", {})
    details += [f"{name} held at {_value(value)}" for name, value in held.items()]
    details += [
        f"{name} between {number(low)} and {number(high)}"
        for name, (low, high) in options.get("bounds", {}).items()
    ]
    if options.get("uncertainty"):
        details.append("with standard deviations")
    return details


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(number(x, 3) for x in value)})"
    return number(value) if isinstance(value, float) else str(value)
