"""Learning and coding with a fixed number of atoms a sample, and the summary of `learn`."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse import load_npz

import mpidict
from tests.planted import greedy_codes, planted, recovery
from tests.restarting import assert_identical, contents, invoke

X, ATOMS = planted(600)
LEARN = ["learn", "x.npy", "--atoms", 16, "--epochs", 8, "--batch-size", 100, "--threads", 1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    for name in ("draw_learning", "draw_coding"):
        monkeypatch.setattr(f"mpidict.tasks.dictionary.report.{name}", lambda path, *_: path.touch())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("agents", [1, 3])
def test_the_estimator_recovers_planted_atoms_and_keeps_its_settings(agents):
    model = mpidict.DictionaryLearning(
        16, n_nonzero_coefs=2, sparse_output=True, max_iter=12, batch_size=100, n_agents=agents
    )
    codes = model.fit_transform(X)
    assert recovery(ATOMS, model.components_) > 0.97 and codes.nnz <= 2 * len(X)
    assert model.score(X) == pytest.approx(-np.square(X - model.inverse_transform(codes)).sum() / 2 / len(X))
    model.save("model.h5")
    np.testing.assert_allclose(mpidict.load("model.h5").transform(X).toarray(), codes.toarray(), atol=1e-8)


def test_a_step_is_the_papers_on_the_greedy_codes():
    start = ATOMS + 0.2 * np.random.default_rng(0).normal(size=ATOMS.shape)
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    model = mpidict.DictionaryLearning(dict_init=start, n_nonzero_coefs=2, learning_rate=0.5, n_agents=5)
    codes = greedy_codes(X[:4], start, 2)
    moved = start + 0.5 / 4 * codes.T @ (X[:4] - codes @ start)
    expected = moved / np.maximum(1, np.linalg.norm(moved, axis=1, keepdims=True))
    np.testing.assert_allclose(model.partial_fit(X[:4]).components_, expected, atol=1e-12)


def test_memory_follows_the_non_zeros():
    samples = planted(2000)[0]
    model = mpidict.DictionaryLearning(
        4200, n_nonzero_coefs=2, sparse_output=True, batch_size=2000, n_threads=1
    )
    model.partial_fit(samples[:5]).transform(samples[:5])  # loads the kernels
    tracemalloc.start()
    model.partial_fit(samples).transform(samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 4200 * 8 / 6


def test_the_commands(tmp_path):
    learn = [*LEARN, "--nonzeros", 2, "--agents", 2]
    learned = invoke([*learn, "--run-dir", "a"])[1]
    assert invoke([*learn, "--run-dir", "b"], stop=True)[0] == 75
    assert invoke([*learn, "--run-dir", "b"])[1]["resumed"]
    assert_identical(tmp_path / "a", tmp_path / "b")
    assert learned["n_nonzero_coefs"] == 2 and "alpha" not in learned and not learned["warnings"]
    atoms, encode = (
        contents("x-model.h5")[1]["dictionary"],
        ["encode", "x-model.h5", "x.npy", "-o", "codes.npz"],
    )
    for more, most in (([], 2), (["--nonzeros", 1, "--alpha", 9], 1)):
        coded, codes = invoke([*encode, *more])[1], load_npz("codes.npz").toarray()
        np.testing.assert_allclose(codes[:20], greedy_codes(X[:20], atoms, most), atol=1e-8)
        assert coded["relative_error"] == pytest.approx(np.linalg.norm(X - codes @ atoms) / np.linalg.norm(X))
    invoke([*encode, "--alpha", 0.3, "--ridge", 0.1])
    np.testing.assert_allclose(
        load_npz("codes.npz").toarray(), mpidict.sparse_encode(X, atoms, 0.3), atol=1e-9
    )
    for words in ([*LEARN, "--atoms", 32, "--nonzeros", 17], [*encode, "--nonzeros", 17]):
        with pytest.raises(mpidict.InputError, match="more than the 16"):
            invoke(words)


@pytest.mark.parametrize("more", [["--nonzeros", 1], ["--alpha", 1.5, "--agents", 3, "--tol", 1e-6]])
def test_the_summary_has_the_variance_explained_and_the_unused_atoms(more):
    np.save("x.npy", samples := X[:30] + 0.2)
    summary = invoke([*LEARN, "--atoms", 40, "--epochs", 1, *more])[1]
    model = mpidict.load("x-model.h5")
    codes = model.transform(samples)
    errors = np.square(samples - codes @ model.components_).sum()
    assert summary["variance_explained"] == pytest.approx(
        1 - errors / (30 * samples.var(axis=0).sum()), rel=1e-3
    )
    assert summary["unused_atoms"] == (~codes.any(axis=0)).sum() > 0


def test_atoms_that_the_probe_misses_do_not_count_as_unused():
    summary = invoke([*LEARN, "--atoms", 100, "--epochs", 1, "--batch-size", 4, "--nonzeros", 1])[1]
    assert summary["unused_atoms"] < 5 < 40 < (contents("x-model.h5")[1]["usage"] == 0).sum()
