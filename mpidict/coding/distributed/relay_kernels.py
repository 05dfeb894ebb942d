"""A hop of `relay`, compiled."""

from typing import Any

import numpy as np

from mpidict.coding.distributed.relay_working_sets import visit_kept_sets
from mpidict.coding.distributed.ring_state import (
    CHANGE,
    CONVERGED,
    LAP,
    OUT_OF_LAPS,
    SAMPLE,
    STOP_THRESHOLD,
    TRAILER,
    RingState,
    Stopping,
    WorkingSets,
)
from mpidict.coding.local.gram import make_buffers
from mpidict.coding.local.state import TILE, Blocks, LocalProblem
from mpidict.coding.local.visit import visit
from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.products import copy_row, dot

# Working sets are renewed once the squared change in a lap has fallen to this share of that in the last screening lap.
_RESCREEN_AT = 0.03


@inner_kernel(inlined=True)
def _screens_next(
    sets: WorkingSets, sample: int, change: float, threshold: float, has_screened: bool
) -> bool:
    """Whether the next lap is to renew the working sets, after one that made this `change`."""
    if has_screened:
        # If the new atoms did not even make up for a lap's progress, the sets are right, and need only a last check.
        sets.rescreen_at[sample] = _RESCREEN_AT * change if change > sets.last_changes[sample] else 0
    sets.last_changes[sample] = change
    return not has_screened and not change > max(threshold, sets.rescreen_at[sample])


@inner_kernel()
def _end_lap(
    rows: np.ndarray, numbers: np.ndarray, row: int, ring: RingState, stopping: Stopping, sets: Any
) -> None:
    """At the sample's home: retire it, or begin its next lap."""
    n_features, own = rows.shape[1] - TRAILER, numbers[row, SAMPLE] - ring.first
    threshold = stopping.relative * dot(rows, row, rows, row, n_features)
    threshold += stopping.floor * dot(ring.samples, own, ring.samples, own, n_features)
    lap, change = numbers[row, LAP], rows[row, CHANGE]
    saw_all_atoms = not np.signbit(rows[row, STOP_THRESHOLD])
    rows[row, STOP_THRESHOLD] = threshold
    if sets is not None:  # noqa: SIM102
        if lap and not _screens_next(sets, numbers[row, SAMPLE], change, threshold, saw_all_atoms):
            rows[row, STOP_THRESHOLD] = -threshold
    # NaN is greater than nothing, so a sample that is not finite retires at once.
    if lap and ((saw_all_atoms and not change > threshold) or lap == stopping.max_laps):
        status = OUT_OF_LAPS if change > threshold or not saw_all_atoms else CONVERGED
        numbers[row, LAP], rows[row, CHANGE] = -lap, status if np.isfinite(change + threshold) else np.nan
    else:
        numbers[row, LAP], rows[row, CHANGE] = lap + 1, 0


@kernel(error_model="numpy")
def hop(
    rows: np.ndarray,
    numbers: np.ndarray,
    ring: RingState,
    stopping: Stopping,
    alone: bool,
    blocks: Blocks,
    grams: Any,
    quantized: Any,
    problem: LocalProblem,
    sets: Any,
) -> int:
    """Take `rows`, which `numbers` shows as integers, through this rank's agents. Returns how many have not retired.

    A rank that is `alone` has all the agents, and goes round until all have. `sets` are `WorkingSets` or None.
    """
    buffers, n_agents = make_buffers(blocks.scales), len(blocks.atoms)
    tile, n_features, travelling = buffers.tile, rows.shape[1] - TRAILER, 0
    # This says which local agents are home to a sample of the tile. The last entry stands for all other ranks' agents.
    homes = np.zeros(n_agents + 1, np.bool_)
    for start in range(0, len(rows), TILE):
        stop = min(start + TILE, len(rows))
        homes[:] = False
        homes[0] = True  # The tile is filled at the first agent in any case.
        for row in range(start, stop):
            homes[min(np.uint64(ring.homes[numbers[row, SAMPLE]]), np.uint64(n_agents))] = True
        count, k = 0, 0
        while True:
            if homes[k]:  # A sample can start or retire only at its home.
                count = waiting = 0
                for row in range(start, stop):
                    if numbers[row, LAP] >= 0 and ring.homes[numbers[row, SAMPLE]] == k:
                        _end_lap(rows, numbers, row, ring, stopping, sets)
                    tile.rows[count], tile.samples[count] = row, numbers[row, SAMPLE]
                    tile.least[count] = stopping.least * np.sqrt(abs(rows[row, STOP_THRESHOLD]))
                    count += numbers[row, LAP] > 0
                    waiting += numbers[row, LAP] == 0
                if not count + waiting:
                    break
            if sets is not None:
                visit_kept_sets(k, blocks, quantized, rows, problem, sets, buffers, count)
            if grams is not None:
                visit(k, blocks, grams, None, rows, problem, buffers, count)
            for i in range(np.uint64(count)):
                rows[np.uint64(tile.rows[i]), np.uint64(n_features)] += tile.changes[i]
            k += 1
            if k == n_agents:
                k = 0
                if not alone:
                    break
        for row in range(start, stop):
            sample = numbers[row, SAMPLE]
            if numbers[row, LAP] >= 0:
                travelling += 1
                continue
            ring.laps[sample], ring.statuses[sample] = -numbers[row, LAP], rows[row, CHANGE]
            copy_row(ring.duals, sample, rows, row, n_features)
    return travelling
