"""Sparse coding against a given dictionary."""

from typing import Any

import numpy as np

from mpidict.coding.coder import Coder
from mpidict.coding.omp.solver import check_pursuit
from mpidict.coding.omp.state import PursuitSettings
from mpidict.coding.problem import SolverSettings
from mpidict.errors import InputError, check_count
from mpidict.estimators.arguments import agree_on_seed, join, real_array
from mpidict.estimators.sharing import checked_atoms, checked_samples, code_samples, count_atoms, share_atoms
from mpidict.model.losses import make_loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.layout import Footprint, Layout
from mpidict.network.network import Network


def sparse_encode(
    X: Any,
    dictionary: Any,
    alpha: float = 1.0,
    ridge: float = 0.1,
    *,
    loss: str = "squared",
    eta: float = 0.2,
    positive: bool = False,
    weights: Any = None,
    mask: Any = None,
    n_agents: int | None = None,
    topology: Any = "auto",
    informed: Any = None,
    solver: str = "auto",
    tol: float = 1e-4,
    max_rounds: int | None = None,
    rounds: int | None = None,
    step: float | None = None,
    n_threads: int | None = None,
    random_state: Any = 0,
    comm: Any = None,
    return_dual: bool = False,
    n_nonzero_coefs: int | None = None,
    sparse_output: bool = False,
) -> Any:
    """Codes y that minimize f(x − yD) + alpha·‖y‖₁ + ridge·‖y‖²/2 for each row x of X.

    Parameters
    ----------
    X : array or sparse matrix of (n_samples, n_features)
        float32 is coded in float32, all else in float64. A rank with no informed agent uses only its shape.
    dictionary : array of (n_atoms, n_features)
        With `comm`, either the whole dictionary on every rank, or each rank's own block.
    loss, eta : "squared", "huber" (quadratic within `eta`) or "l1".
    positive : keep the codes non-negative.
    weights : array that broadcasts to (n_samples, n_atoms), optional
        Multiplies alpha for each code.
    mask : bool array like X, optional
        True where an entry is missing. Missing entries play no part, and may be NaN.
    n_agents, topology, informed : the network
        One agent a rank by default, as far as the atoms go; other ranks stay idle.
        `topology` is a name, a networkx graph or a list of edges.
        `informed` lists the agents that see X; by default all do.
    solver, step : "auto", "relay", "admm", or the paper's "diffusion" or "diffusion-penalty" with step size `step`
        "auto" is "relay" where that can serve, unless `topology`, `max_rounds`, `rounds` or `step` is given.
    tol, max_rounds, rounds : when to stop
        Reaching `max_rounds` (2000) before `tol` gives a ConvergenceWarning. `rounds` fixes the count instead.
    n_threads : threads a rank; by default its share of the cores.
    random_state : seed of a random topology.
    comm : mpi4py communicator, optional
    return_dual : also return ν, the loss's gradient at the residual, as this rank's first agent has it.
    n_nonzero_coefs : at most so many atoms a sample, by orthogonal matching pursuit
        The codes are then a least-squares fit, in which `alpha`, `ridge` and the solver's settings play no part.
        It does not go with `positive`, `weights` or another `loss`.
    sparse_output : return the codes as a `scipy.sparse.csr_array`.

    Returns
    -------
    codes : array of (n_samples, n_atoms)
        With `comm`, the columns of this rank's atoms; `gather(codes, comm, axis=1)` joins them.

    Examples
    --------
    >>> sparse_encode([[3.0, 0.5]], [[1.0, 0.0], [0.0, 1.0]], alpha=1, ridge=0)
    array([[2., 0.]])
    >>> sparse_encode([[3.0, 0.5]], [[1.0, 0.0], [0.0, 1.0]], n_nonzero_coefs=1)
    array([[3., 0.]])
    """
    world = join(comm)
    terms = make_loss(loss, eta), ElasticNet(alpha, ridge, positive)
    if n_nonzero_coefs is not None:
        check_count("n_nonzero_coefs", n_nonzero_coefs)
        if weights is not None:
            raise InputError("weights multiply alpha, which plays no part with n_nonzero_coefs")
    settings = SolverSettings(solver, tol, max_rounds, rounds, step)
    layout = Layout(n_agents, topology, informed, threads=n_threads, seed=agree_on_seed(random_state, world))
    footprint = Footprint(count_atoms(world, layout, dictionary, "dictionary"))
    with Network(world, layout, footprint) as network:
        samples = checked_samples(X, mask, network)
        atoms = world.raise_collectively(lambda: checked_atoms(dictionary, "dictionary", samples))
        weights = world.raise_collectively(lambda: _checked_weights(weights, (len(samples), len(atoms))))
        blocks, own = share_atoms(network, atoms, samples.dtype)
        if n_nonzero_coefs is None:
            coder = Coder(network, blocks, *terms, settings)
        else:
            check_pursuit(n_nonzero_coefs, blocks.n_atoms, samples.n_features, loss, positive)
            coder = Coder.for_pursuit(network, blocks, PursuitSettings(n_nonzero_coefs), settings)
        weights = None if weights is None else weights[:, own]
        codes, duals = code_samples(coder, samples, weights, return_dual, sparse_output)
    return (codes, duals) if return_dual else codes


def gather(block: Any, comm: Any, axis: int = 0) -> Any:
    """Join every rank's block, on every rank: `components_` along axis 0, codes along axis 1. CSR stays CSR."""
    if hasattr(block, "tocsr"):
        from scipy.sparse import hstack, vstack

        return (vstack, hstack)[axis](join(comm).allgather(block), format="csr")
    return np.concatenate(join(comm).allgather(np.asarray(block)), axis=axis)


def _checked_weights(weights: Any, shape: tuple[int, int]) -> np.ndarray | None:
    if weights is None:
        return None
    weights = real_array(weights, "weights")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("weights must be finite and not negative")
    try:
        return np.broadcast_to(weights, shape)
    except ValueError as error:
        raise InputError(f"weights must broadcast to {shape}; got {weights.shape}") from error
