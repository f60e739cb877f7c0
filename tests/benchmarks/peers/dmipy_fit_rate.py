"""Time dmipy-fit, with its default solver, alone and on two processes; the faster counts.

Arguments: MODEL DATA.npz
"""

import json
import sys
import time

import numpy as np
from dmipy_fit.core.acquisition_scheme import acquisition_scheme_from_bvalues
from dmipy_fit.core.modeling_framework import MultiCompartmentModel
from dmipy_fit.signal_models import cylinder_models, gaussian_models


def build(name):
    """The same model as ours: one axis and one diffusivity along it for both compartments."""
    if name == "ball-stick":
        model = MultiCompartmentModel([gaussian_models.G1Ball(), cylinder_models.C1Stick()])
        model.set_equal_parameter("C1Stick_1_lambda_par", "G1Ball_1_lambda_iso")
        return model
    cylinder = cylinder_models.C4CylinderGaussianPhaseApproximation
    model = MultiCompartmentModel([gaussian_models.G2Zeppelin(), cylinder()])
    for shared in ("mu", "lambda_par"):
        model.set_equal_parameter(f"{cylinder.__name__}_1_{shared}", f"G2Zeppelin_1_{shared}")
    return model


def main(name, path):
    data = np.load(path)
    timing = data["small_delta"] / 1e3, data["big_delta"] / 1e3
    scheme = acquisition_scheme_from_bvalues(data["bvals"] * 1e6, data["bvecs"], *timing)
    signal, model = data["signal"].astype(float), build(name)
    model.fit(scheme, signal[:2])
    seconds = {}
    for parallel in (False, True):
        started = time.perf_counter()
        fit = model.fit(scheme, signal, use_parallel_processing=parallel, number_of_processors=2)
        seconds[parallel] = time.perf_counter() - started
    rmse = np.sqrt(np.mean((fit.predict() - signal) ** 2, axis=1))
    rate = len(signal) / min(seconds.values())
    print(json.dumps({"rate": rate, "rmse": rmse.tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
