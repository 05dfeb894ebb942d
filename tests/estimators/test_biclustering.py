import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from sklearn.datasets import make_checkerboard
from sklearn.linear_model import ElasticNet
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

from mpidict import Biclustering, ConvergenceWarning, InputError
from tests.biclusters import overlap, plant


@settings(max_examples=8)
@given(st.integers(3, 6), st.integers(12, 25), st.integers(150, 800), st.floats(2.5, 50), st.integers(0, 99))
def test_planted_biclusters_and_their_number_are_found(blocks, size, n_features, height, seed):
    X, labels, columns = plant(blocks * size, n_features, blocks, 20, height, seed)
    model = Biclustering().fit(X + 3 * np.random.default_rng(seed).normal(size=n_features))
    assert model.labels_.tolist() == labels.tolist()
    assert (model.rows_ == (labels == np.arange(blocks)[:, None])).mean() > 0.98
    assert overlap(model.columns_, columns) >= 0.8


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e4)])
def test_units_do_not_matter(scale, shift):
    X = plant()[0]
    plain, scaled = Biclustering(3).fit(X), Biclustering(3).fit(scale * X + shift)
    np.testing.assert_allclose(scaled.components_, plain.components_, atol=1e-6)
    np.testing.assert_allclose(scaled.codes_ / scale, plain.codes_, atol=1e-5)


def test_clusters_that_no_single_atom_marks():
    X, labels, _ = plant(60, background=True)
    assert adjusted_rand_score(labels, Biclustering(4).fit_predict(X)) == 1
    X, rows, _ = make_checkerboard((60, 90), (4, 3), noise=10, random_state=0)
    assert adjusted_rand_score(rows.argmax(axis=0), Biclustering(4).fit_predict(X)) == 1
    dose = np.arange(60) % 4
    X = np.random.default_rng(0).normal(size=(60, 100)) + 2 * dose[:, None] * (np.arange(100) < 30)
    assert adjusted_rand_score(dose, Biclustering(4).fit_predict(X)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_small_biclusters_in_a_large_background(seed):
    rows = np.arange(100) // 10 == np.arange(3)[:, None]
    columns = np.arange(600) // 40 == np.arange(3)[:, None]
    model = Biclustering().fit(np.random.default_rng(seed).normal(size=(100, 600)) + 3 * (rows.T @ columns))
    assert overlap(model.rows_, rows) == 1
    assert overlap(model.columns_, columns) >= 0.9


def test_many_faint_features():
    X, labels, _ = plant(90, 1000, width=150, height=0.7)
    assert adjusted_rand_score(labels, Biclustering(3).fit_predict(X)) > 0.9


@pytest.mark.parametrize("atoms", [2, 5])
def test_atoms_need_not_match_clusters(atoms):
    X, labels, _ = plant()
    model = Biclustering(3, n_components=atoms).fit(X)
    assert len(model.components_) == atoms
    assert model.labels_.tolist() == labels.tolist()


def test_a_given_beta_solves_the_papers_problem():
    X, alpha, beta = plant()[0], 4.0, 0.3
    model = Biclustering(3, alpha=alpha, dict_alpha=beta, ridge=0.1, tol=1e-8).fit(X)
    atoms, codes, X = model.components_, model.codes_, X - model.baseline_
    peer = ElasticNet((alpha + 0.1) / X.shape[1], l1_ratio=alpha / (alpha + 0.1), tol=1e-10)
    peer.set_params(fit_intercept=False, positive=True).fit(atoms.T, X.T)
    np.testing.assert_allclose(codes, peer.coef_, atol=1e-5)
    # At a minimum on the unit sphere, each atom lies along its soft-thresholded pull.
    pull = codes.T @ (X - codes @ atoms) / len(X)
    pull = np.sign(pull) * np.maximum(np.abs(pull) - beta, 0)
    np.testing.assert_allclose(atoms, pull / np.linalg.norm(pull, axis=1, keepdims=True), atol=0.01)


@pytest.mark.parametrize(
    "network", [{"n_agents": 2}, {"n_agents": 3, "informed": [1]}, {"n_agents": 5, "topology": "ring"}]
)
def test_agents_agree_with_one_alone(network):
    X = plant()[0]
    alone, split = Biclustering().fit(X), Biclustering(**network).fit(X)
    assert split.labels_.tolist() == alone.labels_.tolist()
    np.testing.assert_allclose(split.components_, alone.components_, atol=0.01)


def test_missing_cells_and_new_samples():
    X, labels, columns = plant(90)
    X[np.random.default_rng(1).random(X.shape) < 0.2] = np.nan
    X[:, np.flatnonzero(~columns.any(axis=0))[0]] = np.nan
    model = Biclustering().fit(X[:60])
    assert overlap(model.columns_, columns) >= 0.8
    assert model.predict(X).tolist() == labels.tolist()


def test_kinds_of_array():
    X = np.maximum(plant()[0].round(), 0)
    X.flags.writeable = False
    expected = Biclustering(3).fit(X).components_
    for other in (np.asfortranarray(X), X.astype(int), csr_array(X), X.astype(np.float32)):
        atoms = Biclustering(3).fit(other).components_
        assert (atoms.dtype == np.float32) == (other.dtype == np.float32)
        np.testing.assert_allclose(atoms, expected, atol=1e-3)


def test_tables_with_no_noise_or_nothing_else():
    X = np.kron(np.eye(3), np.ones((4, 5)))
    model = Biclustering().fit(X)
    assert (model.rows_.T @ model.columns_ == X).all()
    assert not Biclustering().fit_predict(np.ones((5, 4))).any()
    with pytest.warns(UserWarning, match="only 1 of 2 clusters"):
        Biclustering(2).fit(np.random.default_rng(1).normal(size=(20, 2000)))


def test_stopping_short_is_announced():
    with pytest.warns(ConvergenceWarning, match="not settled"):
        Biclustering(3, max_iter=1).fit(plant(height=1.5)[0])


@pytest.mark.parametrize(
    ("X", "options", "cause"),
    [
        (np.eye(3)[[0, 0, 1, 1]], {"n_clusters": 3}, "3 different samples, and the table has 2"),
        (np.eye(3), {"n_components": 4}, "4 atoms"),
        (np.eye(3), {"n_clusters": 0}, "number of clusters"),
        (np.eye(3), {"cutoff": 1}, "below 1"),
        ([[1, 2], [np.nan, np.nan], [3, 5]], {}, "sample 2 has no values"),
        (csr_array((20_000, 20_000)), {}, "over the limit"),
    ],
)
def test_refusals(X, options, cause):
    with pytest.raises(InputError, match=cause):
        Biclustering(**options).fit(X)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    check_estimator(Biclustering())


def test_lung(data_dir):
    model = Biclustering().fit(np.loadtxt(data_dir / "lung/data.txt").T)
    assert adjusted_rand_score((data_dir / "lung/labels.txt").read_text().split(), model.labels_) >= 0.95
    assert model.columns_.mean(axis=1).max() <= 0.25
