"""A DIPY workflow for every model, which is installed as `dipy_fit_dwimaps`."""

import logging
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dipy.workflows.workflow import Workflow

from dwimaps.core.bare_notices import as_notice
from dwimaps.core.console import BAD_INPUT, program
from dwimaps.core.errors import InputError
from dwimaps.core.option import options_in
from dwimaps.core.progress import Listener, listening
from dwimaps.dipy.flow_files import (
    matching,
    one_for_each,
    output_folders,
    refuse_foreign,
    save,
    saved_maps,
)
from dwimaps.dipy.flow_signature import OPTIONS, as_workflow
from dwimaps.dipy.units import to_milliseconds, to_own_options
from dwimaps.estimators.driver import output_maps
from dwimaps.estimators.estimator import Estimator
from dwimaps.io.files import ensure_writable
from dwimaps.options.declared import Options, TableOptions, checked
from dwimaps.pipeline.choice import read_request
from dwimaps.pipeline.execute import execute
from dwimaps.pipeline.noise_scans import without_noise_scans
from dwimaps.pipeline.plan import Plan, make_plan
from dwimaps.report.contents import FolderContents
from dwimaps.results.model_files import MASK
from dwimaps.results.signal import DEVIATION

# DIPY 1.12 prints what this logger gets; in DIPY 1.11 it passes that on to the root logger.
logger = logging.getLogger("dipy")


class _Log(Listener):
    def notice(self, text: str) -> None:
        logger.log(as_notice(text).level, text)


class FitFlow(Workflow):
    """Maps from files, in DIPY's units.

    Attributes:
        last_generated_outputs: after a run, the first scan's maps under keys such as "out_dti_FA".
        flat_outputs: the maps of all its scans.
    """

    @classmethod
    def get_short_name(cls) -> str:
        return "dwimaps"

    @as_workflow
    def run(self, **arguments: Any) -> None:
        """Fit models of dwimaps, and write OUT_DIR/MODEL/MAP.nii.gz.

        Options and maps are in mm^2/s, seconds and mm. Directions are in world coordinates,
        unless `orientation` is fsl.
        """
        model = arguments["model"] or None
        given = {name: arguments[name] for name in OPTIONS}
        own = to_own_options(read_request(model).models, given)
        own |= {name: to_milliseconds(given[name], name) for name in ("small_delta", "big_delta")}
        images = matching(arguments["input_files"])
        columns = [
            images,
            one_for_each(images, arguments["bvalues_files"], "b-value files"),
            one_for_each(images, arguments["bvectors_files"], "vector files"),
            one_for_each(images, arguments["mask_files"], "masks"),
        ]
        out_dir = arguments["out_dir"] or "."
        folders = output_folders(columns, out_dir, self._output_strategy, self._mix_names)
        # Every scan's tables are checked before the first is fitted.
        runs = []
        for image, bval, bvec, mask in zip(*columns, strict=True):
            files = {"bval": bval, "bvec": bvec, "mask": mask}
            runs.append((make_plan(image, model, checked(own | files)), {"dwi": image, **files}))
        written = [
            self._fit(plan, folder, files | given)
            for (plan, files), folder in zip(runs, folders, strict=True)
        ]
        self.last_generated_outputs = written[0]
        self.flat_outputs = [path for paths in written for path in paths.values()]

    def _fit(self, plan: Plan, folder: Path, arguments: Any) -> dict[str, Path]:
        """Fit the models that DIPY's rule on overwriting allows, and list all of their maps."""
        pending = []
        for estimator in plan.estimators:
            own = folder / estimator.model.name
            names = list(output_maps(estimator))
            if plan.options["grad_dev"] is not None:
                names.append(DEVIATION)
            self.flat_outputs = [own / f"{name}.nii.gz" for name in names]
            refuse_foreign(own, [*names, MASK])
            is_cut_short = own.is_dir() and not saved_maps(own)
            if self.manage_output_overwrite():
                pending.append(estimator)
            elif is_cut_short:
                raise InputError(f"{own} holds unfinished maps. --force replaces them.")
        if pending:
            ensure_writable(folder)
            logger.info(f"Fitting {', '.join(f.model.name for f in pending)}: {arguments['dwi']}")
            with listening(_Log()):
                contents = without_noise_scans(partial(_execute, plan, pending), plan.options)
            for output in contents.models:
                save(folder / output.record["model"], output, arguments)
            logger.info(f"Written to {folder.absolute()}")
        return {
            f"out_{estimator.model.name}_{name}": path
            for estimator in plan.estimators
            for name, path in saved_maps(folder / estimator.model.name).items()
        }


def _execute(plan: Plan, pending: list[Estimator], options: Options) -> FolderContents:
    """Fit some of a plan's models. They are planned anew if noise scans have been found."""
    if options is not plan.options:
        opened: Any = {**options, **dict.fromkeys(options_in(TableOptions))}
        return execute(make_plan(plan.scan, [e.model.name for e in pending], opened), None)
    return execute(replace(plan, estimators=pending), None)


def main() -> None:
    """Run `dipy_fit_dwimaps`."""
    with program():
        # Importing it changes the filters of warnings for the whole process.
        from dipy.workflows.flow_runner import run_flow

        try:
            run_flow(FitFlow())
        except (InputError, MemoryError) as error:
            print(f"Error: {str(error) or 'out of memory. Use a tighter mask.'}", file=sys.stderr)
            raise SystemExit(BAD_INPUT) from None
