"""The chance that a walker passes a wall, from the wall's permeability.

Medium i sends walkers onto a wall at the rate a_i = c_i v_i, where v = l / (4 dt) for steps of
length l and √(D / (π dt)) for Gaussian ones. Passing with the chance p_ij = w / a_i keeps the
populations in balance. A net flux J adds J/2 to the arrivals on one side and takes it from those
on the other, so the wall's resistance is 1/w − (1/a_i + 1/a_j)/2. That is set to the membrane's,
1 / (P min(c_i, c_j)), as far as p ≤ 1 allows: without a membrane, p_ij = min(1, a_j / a_i).
"""

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.simulation.substrate import Tissue


def open_walls(tissue: Tissue) -> list[tuple[int, int]]:
    """The walls that water can pass."""
    mobile = tissue.column("concentration") * tissue.column("diffusivity") > 0
    return [
        (i, j) for i, j in tissue.walls if tissue.permeability_of((i, j)) and mobile[i] & mobile[j]
    ]


def membrane_resistance(tissue: Tissue, wall: tuple[int, int]) -> float:
    """In ms/µm: the step in relative density across an open wall, for a unit flux."""
    return (
        1 / tissue.permeability_of(wall) / float(tissue.column("concentration")[list(wall)].min())
    )


def arrival_rates(tissue: Tissue, time_steps: Array, gaussian: bool) -> Array:
    """(S, 4) a in µm/ms, for each time step and medium."""
    factor = 1 / np.pi if gaussian else 3 / 8
    speeds = np.sqrt(factor * tissue.column("diffusivity") / time_steps[:, None])
    return tissue.column("concentration") * speeds


def passing_chances(tissue: Tissue, time_steps: Array, gaussian: bool) -> Array:
    """(S, 4, 4) p_ij for each time step."""
    rates = arrival_rates(tissue, time_steps, gaussian).T
    chances = np.zeros((len(time_steps), len(rates), len(rates)))
    for i, j in open_walls(tissue):
        resistance = membrane_resistance(tissue, (i, j)) + (1 / rates[i] + 1 / rates[j]) / 2
        flow = np.minimum(1 / resistance, np.minimum(rates[i], rates[j]))
        chances[:, i, j], chances[:, j, i] = flow / rates[i], flow / rates[j]
    return chances


def excess_resistance(tissue: Tissue, wall: tuple[int, int], dt: float, gaussian: bool) -> float:
    """In ms/µm: what the limit p ≤ 1 adds to an open wall's resistance. It shrinks as √dt."""
    first, second = arrival_rates(tissue, np.array([dt]), gaussian)[0, list(wall)]
    return max(abs(1 / first - 1 / second) / 2 - membrane_resistance(tissue, wall), 0.0)


def relative_resistances(tissue: Tissue, gaussian: bool) -> Array:
    """(4, 4) each open membrane's resistance times a_i, for a time step of 1 ms."""
    rates = arrival_rates(tissue, np.ones(1), gaussian)[0]
    resistances = np.zeros((len(rates), len(rates)))
    for i, j in open_walls(tissue):
        resistances[i, j] = resistances[j, i] = membrane_resistance(tissue, (i, j))
    return rates[:, None] * resistances
