"""Sparse coding against a given dictionary."""

import zlib
from typing import Any

import numpy as np

from mpidict.coding.coder import Coder
from mpidict.coding.dictionary import Dictionary, split_atoms
from mpidict.coding.problem import Batch, SolverSettings
from mpidict.errors import InputError
from mpidict.estimators.arguments import agree_on_seed, join, real_array, working_dtype
from mpidict.model.losses import make_loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Layout, Network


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
    solver: str = "admm",
    tol: float = 1e-4,
    max_rounds: int = 2000,
    rounds: int | None = None,
    step: float | None = None,
    n_threads: int | None = None,
    random_state: Any = 0,
    comm: Any = None,
    return_dual: bool = False,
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
        One agent a rank by default. `topology` is a name, a networkx graph or a list of edges.
        `informed` lists the agents that see X; by default all do.
    solver, step : "admm", or the paper's "diffusion" or "diffusion-penalty" with step size `step`.
    tol, max_rounds, rounds : when to stop
        Reaching `max_rounds` before `tol` gives a ConvergenceWarning. `rounds` fixes the count instead.
    n_threads : threads a rank; by default its share of the cores.
    random_state : seed of a random topology.
    comm : mpi4py communicator, optional
    return_dual : also return ν, the loss's gradient at the residual, as this rank's first agent has it.

    Returns
    -------
    codes : array of (n_samples, n_atoms)
        With `comm`, the columns of this rank's atoms; `gather(codes, comm, axis=1)` joins them.

    Examples
    --------
    >>> sparse_encode([[3.0, 0.5]], [[1.0, 0.0], [0.0, 1.0]], alpha=1, ridge=0)
    array([[2., 0.]])
    """
    world = join(comm)
    terms = make_loss(loss, eta), ElasticNet(alpha, ridge, positive)
    settings = SolverSettings(solver, tol, max_rounds, rounds, step)
    layout = Layout(n_agents, topology, informed, threads=n_threads, seed=agree_on_seed(random_state, world))
    with Network(world, layout) as network:
        samples, atoms, weights, mask = world.together(
            lambda: _checked(X, dictionary, weights, mask, network)
        )
        dtype = working_dtype(samples.dtype)
        if len(set(world.allgather((samples.shape, dtype, mask is None)))) > 1:
            raise InputError("every rank must pass X of the same shape and precision, and the same mask")
        blocks, own = _share_atoms(network, atoms, dtype)
        coder = Coder(network, blocks, *terms, settings)
        codes = np.empty((samples.shape[0], len(blocks.atoms)), dtype)
        duals = np.zeros(samples.shape if return_dual else 0, dtype)
        for start in range(0, len(codes), coder.batch_size):
            rows = slice(start, start + coder.batch_size)
            dense = samples[rows] if isinstance(samples, np.ndarray) else samples[rows].toarray()
            scaling = None
            if weights is not None:
                scaling = np.ascontiguousarray(blocks.stack(weights[rows, own].T).swapaxes(1, 2), dtype)
            coding = coder.code(
                Batch(dense.astype(dtype, copy=False), scaling, None if mask is None else ~mask[rows])
            )
            codes[rows] = blocks.columns(coding.codes)
            if return_dual and network.local:
                duals[rows] = coding.duals[0]
    return (codes, duals) if return_dual else codes


def gather(block: Any, comm: Any, axis: int = 0) -> np.ndarray:
    """Join every rank's block, on every rank: `components_` along axis 0, codes along axis 1."""
    return np.concatenate(join(comm).allgather(np.asarray(block)), axis=axis)


def _checked(X: Any, dictionary: Any, weights: Any, mask: Any, network: Network) -> tuple[Any, ...]:
    sparse = hasattr(X, "tocsr")
    samples = X.tocsr() if sparse else real_array(X, "X")
    atoms = real_array(dictionary.toarray() if hasattr(dictionary, "toarray") else dictionary, "dictionary")
    if samples.ndim != 2 or atoms.ndim != 2 or samples.shape[1] != atoms.shape[1] or not atoms.shape[1]:
        raise InputError(
            "X must be (n_samples, n_features) and dictionary (n_atoms, n_features); "
            f"got {samples.shape} and {atoms.shape}"
        )
    if mask is not None:
        mask = real_array(mask, "mask").astype(bool, copy=False)
        if mask.shape != samples.shape:
            raise InputError(f"mask must have the shape of X, {samples.shape}; got {mask.shape}")
    known = real_array(samples.data, "X") if sparse else samples if mask is None else samples[~mask]
    for name, values in (("X", known if network.theta.any() else known[:0]), ("dictionary", atoms)):
        if not np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
            raise InputError(f"{name} contains NaN or infinity")
    if weights is not None:
        weights, shape = real_array(weights, "weights"), (samples.shape[0], len(atoms))
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("weights must be finite and not negative")
        try:
            weights = np.broadcast_to(weights, shape)
        except ValueError as error:
            raise InputError(f"weights must broadcast to {shape}; got {weights.shape}") from error
    return samples, atoms, weights, mask


def _share_atoms(network: Network, atoms: np.ndarray, dtype: np.dtype) -> tuple[Dictionary, slice]:
    """This rank's blocks, and which rows of `atoms` they are. Ranks that all pass the same atoms pass the whole."""
    world = network.world
    passed = world.allgather((len(atoms), zlib.crc32(atoms.tobytes()) if world.size > 1 else 0))
    whole = len(set(passed)) == 1
    if whole:
        offsets = split_atoms(len(atoms), network.n_agents)
    else:
        sizes: list[int] = []
        for (count, _), agents in zip(passed, np.diff(network.rank_offsets), strict=True):
            if count and not agents:
                raise InputError("every rank that passes its own block of atoms needs an agent")
            sizes += np.diff(split_atoms(count, agents)).tolist() if agents else []
        offsets = np.cumsum([0, *sizes])
    blocks = Dictionary(network, offsets, atoms.shape[1], dtype)
    own = blocks.rows if whole else slice(None)
    blocks.atoms = atoms[own]
    return blocks, own
