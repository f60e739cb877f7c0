"""Time dmipy-sim in one cylinder: dmipy_sim.py WALKERS STEPS. Prints seconds and the signal."""

import json
import sys
import time
from pathlib import Path

import numpy as np


def main(walkers, steps):
    # This file has the peer's name, so its own folder must not be searched.
    sys.path[:] = [
        entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent
    ]
    import dmipy_sim

    pulses = dmipy_sim.pgse(0.01, 0.04, 1.0, np.array([[1.0, 0, 0]]), steps, slew_rate=np.inf)
    waveform = dmipy_sim.set_b(pulses, np.array([3e9]))
    cylinder = dmipy_sim.Cylinder(5e-6, [0, 0, 1.0])
    seconds = []
    for _ in range(3):  # The first run compiles.
        start = time.perf_counter()
        signal = float(dmipy_sim.simulate(walkers, 2e-9, waveform, cylinder, require_gpu=False)[0])
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": min(seconds), "signal": signal}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
