"""The dual step of the saddle-point method, compiled so that it passes over the edges' multipliers once."""

import numpy as np

from mpidict.kernels.jit import kernel


@kernel()
def dual_ascent(
    multipliers: np.ndarray,
    agents: np.ndarray,
    neighbours: np.ndarray,
    own: np.ndarray,
    received: np.ndarray,
    steps: np.ndarray,
    edge_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Koppel's (18) and (19) in place: Λ_e += steps_e·d_e, with d_e = own[agents_e] − received[neighbours_e].

    Returns two sums over each agent's edges: of the new multipliers, and of edge_weights_e·d_e. They are
    taken in the order of the edges, so no bit depends on how agents are laid over ranks.
    """
    totals, disagreements = np.zeros_like(own), np.zeros_like(own)
    for edge in range(len(multipliers)):
        agent, step, weight = agents[edge], steps[edge], edge_weights[edge]
        multiplier, mine, theirs = multipliers[edge], own[agent], received[neighbours[edge]]
        total, disagreement = totals[agent], disagreements[agent]
        for entry in range(len(multiplier)):
            difference = mine[entry] - theirs[entry]
            multiplier[entry] += step * difference
            total[entry] += multiplier[entry]
            disagreement[entry] += weight * difference
    return totals, disagreements
