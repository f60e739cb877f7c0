"""Monte Carlo diffusion among axons and cells, or in an image. Run it with `dwimaps.simulate`.

It judges the models, so it shares no signal code with them.
"""

from dwimaps.simulation.long_time import sen_basser
from dwimaps.simulation.result import Simulation

__all__ = ["Simulation", "sen_basser"]
