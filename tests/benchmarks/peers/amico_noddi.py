"""Time AMICO's NODDI fit on two threads.

Arguments: the scan's folder, a scratch folder, and one for its tables. Those take
AMICO a minute to make, so they are kept, and serve one protocol.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np


def main(data, scratch, tables):
    tables.mkdir(exist_ok=True)
    os.environ["DIPY_HOME"] = str(tables)
    import amico

    amico.setup()
    scheme = amico.util.fsl2scheme(
        str(data / "dwi.bval"), str(data / "dwi.bvec"), str(scratch / "scheme")
    )
    evaluation = amico.Evaluation(str(tables), ".")
    evaluation.set_config("nthreads", 2)
    evaluation.set_config("doComputeRMSE", True)
    evaluation.load_data(str(data / "dwi.nii.gz"), scheme, str(data / "mask.nii.gz"))
    evaluation.set_model("NODDI")
    evaluation.generate_kernels(regenerate=False)
    evaluation.load_kernels()
    times = []
    for _ in range(3):
        started = time.perf_counter()
        evaluation.fit()
        times.append(time.perf_counter() - started)
    maps = evaluation.RESULTS["MAPs"]
    rmse = evaluation.RESULTS["RMSE"] * evaluation.mean_b0s
    np.savez(scratch / "amico.npz", NDI=maps[..., 0], ODI=maps[..., 1], rmse=rmse)
    print("\n" + json.dumps({"seconds": min(times)}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
