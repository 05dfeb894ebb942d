"""The solvers, through `sparse_encode`, against independent ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import mpidict
from mpidict import ConvergenceWarning, InputError, sparse_encode
from mpidict.coding.local import solver as local
from mpidict.network.graphs import make_graph
from tests.launching import script
from tests.references import decibels, exact_codes, huber_codes, photo_patches, random_problem

pytestmark = pytest.mark.filterwarnings("error")
seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 70), st.integers(1, 20), st.floats(0, 2), st.floats(0.01, 2), st.booleans())
def test_a_lone_agent_meets_the_optimality_conditions(seed, n_atoms, n_features, alpha, ridge, positive):
    samples, atoms = random_problem(seed, 4, n_atoms, n_features)
    random = np.random.default_rng(seed)
    atoms *= random.choice([0, 0.3, 1, 3], (n_atoms, 1))
    weights = random.choice([0, 0.5, 1, 4], (4, n_atoms))
    for dtype, tol, error in ((np.float64, 1e-10, 1e-8), (np.float32, 1e-6, 2e-4)):
        codes = sparse_encode(
            samples.astype(dtype), atoms, alpha, ridge, positive=positive, weights=weights, tol=tol
        )
        assert codes.dtype == dtype
        correlations = (samples - codes @ atoms) @ atoms.T
        excess = np.maximum((correlations if positive else np.abs(correlations)) - alpha * weights, 0)
        np.testing.assert_allclose(ridge * codes, np.sign(correlations) * excess, atol=error)


@given(seeds, st.integers(2, 24), st.sampled_from(["auto", "ring", "grid"]), st.booleans(), st.booleans())
def test_admm_finds_the_optimum_on_any_network(seed, agents, topology, positive, one_informed):
    samples, atoms = random_problem(seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, (6, 24))
    network = {
        "solver": "admm",
        "n_agents": agents,
        "topology": topology,
        "informed": [agents - 1] if one_informed else None,
    }
    codes, dual = sparse_encode(
        samples, atoms, 0.3, 0.1, positive=positive, weights=weights, tol=1e-6, return_dual=True, **network
    )
    exact = exact_codes(samples, atoms, 0.3, 0.1, positive, weights)
    assert min(decibels(codes, exact), decibels(dual, samples - exact @ atoms)) > 70


@pytest.fixture(scope="module")
def learned():
    model = mpidict.DictionaryLearning(196, alpha=45, ridge=0.1, batch_size=512, max_iter=1)
    atoms, samples = model.fit(photo_patches(100_000, 10, 0)).components_, photo_patches(32, 10, 1, sigma=25)
    return samples, atoms, exact_codes(samples, atoms, 45, 0.1)


@pytest.mark.parametrize(
    ("agents", "topology", "rounds"),
    [(2, "auto", 20), (14, "regular:4", 60), (196, "random:0.5", 170), (196, "regular:6", 200)],
)
def test_admm_reaches_40_db_in_its_budget_of_rounds(learned, agents, topology, rounds):
    samples, atoms, exact = learned
    codes, dual = sparse_encode(
        samples, atoms, 45, 0.1, n_agents=agents, topology=topology, rounds=rounds, return_dual=True
    )
    assert min(decibels(codes, exact), decibels(dual, samples - exact @ atoms)) >= 40


@pytest.mark.parametrize("solver", ["relay", "admm", "diffusion"])
def test_one_informed_agent_gives_the_result_of_all(solver):
    samples, atoms = random_problem(1)
    options = {"n_agents": 4, "solver": solver, "tol": 1e-8, "max_rounds": 20_000}
    everyone = sparse_encode(samples, atoms, 0.3, 0.5, **options)
    assert decibels(sparse_encode(samples, atoms, 0.3, 0.5, informed=[2], **options), everyone) > 100
    assert decibels(everyone, exact_codes(samples, atoms, 0.3, 0.5)) > 100


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("solver", "agents"), [("admm", 1), ("admm", 5), ("admm", 24), ("diffusion", 3)])
def test_huber(solver, agents, positive):
    samples, atoms = random_problem(2)
    options = {"n_agents": agents, "solver": solver, "informed": [0], "tol": 1e-6, "max_rounds": 50_000}
    codes, dual = sparse_encode(
        samples, atoms, 1, 0.3, loss="huber", positive=positive, return_dual=True, **options
    )
    assert decibels(codes, huber_codes(samples, atoms, 1, 0.3, 0.2, positive)) > 65
    assert np.abs(dual).max() == 1


def test_the_penalty_form_nears_the_optimum_as_its_step_shrinks():
    samples, atoms = random_problem(2)
    exact = huber_codes(samples, atoms, 1, 0.3, 0.2)
    options = {"loss": "huber", "n_agents": 3, "solver": "diffusion-penalty", "rounds": 10_000}
    coarse, fine = (
        decibels(sparse_encode(samples, atoms, 1, 0.3, step=step, **options), exact) for step in (0.05, 0.005)
    )
    assert fine > coarse + 15 and fine > 35


def test_diffusion_is_the_printed_recursion():
    samples, atoms = random_problem(3, 1, 5)
    graph, weights, duals = make_graph("ring", 5), np.zeros((5, 5)), np.zeros((5, 12))
    weights[graph.sources, graph.targets] = graph.weights

    def code(k):
        correlation = atoms[k] @ duals[k]
        return np.sign(correlation) * max(abs(correlation) - 0.1, 0) / 0.5

    for _ in range(30):
        adapted = [
            duals[k] - 0.2 * (duals[k] / 5 - samples[0] * (k == 1) + code(k) * atoms[k]) for k in range(5)
        ]
        duals = weights.T @ adapted
    options = {
        "n_agents": 5,
        "topology": "ring",
        "informed": [1],
        "solver": "diffusion",
        "step": 0.2,
        "rounds": 30,
    }
    assert sparse_encode(samples, atoms, 0.1, 0.5, **options)[0] == pytest.approx([code(k) for k in range(5)])


@pytest.mark.parametrize("agents", [1, 3])
def test_the_l1_loss_against_a_linear_program(agents):
    samples, atoms = random_problem(4, 3)
    codes = sparse_encode(samples, atoms, 0.8, 0, loss="l1", n_agents=agents, tol=1e-5, max_rounds=50_000)
    system, costs = np.hstack([atoms.T, -atoms.T, np.eye(12), -np.eye(12)]), [0.8] * 48 + [1] * 24
    best = [linprog(costs, A_eq=system, b_eq=x).fun for x in samples]
    assert np.abs(samples - codes @ atoms).sum(axis=1) + 0.8 * np.abs(codes).sum(axis=1) == pytest.approx(
        best, rel=1e-3
    )


@pytest.mark.parametrize("agents", [1, 4])
def test_missing_entries_play_no_part(agents):
    samples, atoms = random_problem(5)
    missing = np.random.default_rng(0).random(samples.shape) < 0.4
    codes = sparse_encode(
        np.where(missing, np.nan, samples), atoms, 0.2, mask=missing, n_agents=agents, tol=1e-6
    )
    exact = np.vstack(
        [exact_codes([x[~m]], atoms[:, ~m], 0.2, 0.1) for x, m in zip(samples, missing, strict=True)]
    )
    assert decibels(codes, exact) > 70


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_screening_a_large_block_in_16_bits_misses_no_atom(scale):
    samples, atoms = random_problem(6, 20, 4133, 33)
    samples[0], atoms = 0, atoms * np.random.default_rng(0).uniform(0.5, 3, (len(atoms), 1))
    codes = sparse_encode(scale * samples, atoms, scale * 0.8, tol=1e-9) / scale
    slopes = (samples - codes @ atoms) @ atoms.T - 0.1 * codes
    assert codes[1:].any(axis=1).all() and np.abs(slopes).max() < 0.8 + 1e-7
    assert slopes[codes != 0] == pytest.approx(0.8 * np.sign(codes[codes != 0]), abs=1e-7)


@pytest.mark.parametrize(
    ("agents", "positive", "quantized"), [(1, False, False), (1, True, True), (2, False, True)]
)
def test_a_block_too_large_for_a_gram_matrix(monkeypatch, agents, positive, quantized):
    monkeypatch.setattr(local, "QUANTIZED_LIMIT", 10**9 * quantized)
    monkeypatch.setattr(local, "GRAM_LIMIT", 100)
    samples, atoms = random_problem(6, 3, 300, 40)
    weights = np.random.default_rng(0).uniform(0.5, 2, (3, 300))
    codes = sparse_encode(samples, atoms, 0.1, positive=positive, weights=weights, n_agents=agents, tol=1e-6)
    assert decibels(codes, exact_codes(samples, atoms, 0.1, 0.1, positive, weights)) > 70


def test_no_ridge_and_repeated_atoms_still_meet_the_optimality_conditions():
    samples, atoms = random_problem(7, 20)
    atoms = np.vstack([atoms, atoms, -atoms])
    codes = sparse_encode(samples.astype(np.float32), atoms, 0.05, 0)
    correlations = (samples - codes @ atoms) @ atoms.T
    assert np.abs(correlations).max() < 0.0505
    assert correlations[codes != 0] == pytest.approx(0.05 * np.sign(codes[codes != 0]), abs=5e-4)


def test_threads_do_not_change_the_codes():
    samples, atoms = random_problem(8, 700, 600, 30)
    assert decibels(*(sparse_encode(samples, atoms, 1, n_threads=n) for n in (1, 3))) > 100


@pytest.mark.parametrize(
    "options",
    [{"max_rounds": 3}, {"solver": "relay", "max_rounds": 3}, {"solver": "diffusion", "topology": "ring"}],
)
def test_an_inexact_answer_is_never_silent(options):
    with pytest.warns(ConvergenceWarning, match="short of tol"):
        sparse_encode(*random_problem(9), 0.3, n_agents=6, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_agents": 25}, "more than the 24 atoms"),
        ({"n_agents": 2, "informed": [2]}, "informed"),
        ({"solver": "newton"}, "solver"),
        ({"solver": "diffusion", "ridge": 0}, "ridge"),
        ({"solver": "diffusion", "step": 50, "rounds": 500}, "not finite"),
        ({"weights": np.ones(5)}, "weights"),
        ({"X": np.full((2, 12), np.inf)}, "NaN or infinity"),
        ({"X": np.ones((2, 5))}, "n_features"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    samples, atoms = random_problem(0)
    with pytest.raises(InputError, match=cause):
        sparse_encode(**{"X": samples, "dictionary": atoms} | options)


def test_ranks_may_pass_their_own_uneven_blocks():
    source = """
        import numpy as np
        from mpi4py import MPI
        import mpidict
        from tests.references import decibels, exact_codes, random_problem

        comm = MPI.COMM_WORLD
        samples, atoms = random_problem(0)
        block = np.split(atoms, [1, 18])[comm.rank]
        seen = samples if comm.rank == 1 else np.full_like(samples, np.nan)
        codes = mpidict.sparse_encode(seen, block, 0.3, informed=[1], tol=1e-6, comm=comm)
        assert codes.shape == (6, len(block))
        print(decibels(mpidict.gather(codes, comm, axis=1), exact_codes(samples, atoms, 0.3, 0.1)) > 70)
    """
    assert script(source, 3).count("True") == 3
