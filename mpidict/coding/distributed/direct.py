"""The solver of a lone agent under the squared loss, which has no one to agree with."""

import numpy as np

from mpidict.coding.operator import Accuracy, BlockOperator
from mpidict.coding.problem import Batch, Coding, SolverSettings, all_finite
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Network


class Direct:
    """Codes batches against fixed `atoms` by the local solver alone."""

    def __init__(
        self, network: Network, atoms: BlockOperator, penalty: ElasticNet, settings: SolverSettings
    ) -> None:
        self._network, self._width, self._accuracy = network, atoms.width, Accuracy(settings.tol)
        self._local = atoms.block_solver(penalty, network.workers)

    def solve(self, batch: Batch, start: Coding | None) -> Coding:
        shape, dtype = (len(self._network.local), len(batch)), batch.samples.dtype
        codes = start.codes if start else np.empty((*shape, self._width), dtype)
        duals = start.duals if start else np.empty((*shape, batch.samples.shape[1]), dtype)
        unfinished = self._local.solve(
            duals, codes, batch.weights, self._accuracy, None if start else batch.samples
        )
        return Coding("direct", codes, duals, 0, not unfinished, not unfinished or all_finite(duals), 1.0)
