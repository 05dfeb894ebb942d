"""A few rows that are far longer than the rest, and codes that are all zero."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array
from skimage import data

import mpidict
from tests.planted import exact_codes, planted, recovery
from tests.restarting import contents, invoke

X, ATOMS = planted(600)
LEARN = ["learn", "x.npy", "--atoms", 16, "--epochs", 8, "--batch-size", 100, "--threads", 1]

pytestmark = pytest.mark.filterwarnings("error")


def learner(**changes):
    settings = {"n_components": 16, "alpha": 0.3, "max_iter": 8, "batch_size": 100, "n_threads": 1}
    return mpidict.DictionaryLearning(**(settings | changes))


def spoiled(rows, value=-9999.0, dtype=float):
    samples = X.astype(dtype)
    samples[rows, 5] = value
    return samples


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("always")
    for name in ("draw_learning", "draw_coding"):
        monkeypatch.setattr(f"mpidict.tasks.dictionary.report.{name}", lambda path, *_: path.touch())


@pytest.mark.parametrize(
    ("samples", "changes", "named"),
    [
        (spoiled([0]), {}, r"row 0 of the samples \(counting from 0\).* 1e\+04"),
        (csr_array(spoiled([7, 599])), {}, "rows 7, 599 of"),
        (spoiled(slice(0, 30)), {}, "and 20 more"),
        (spoiled([3], 3e38, np.float32), {}, r"row 3 .* 3e\+38"),
        (spoiled([3]), {"n_nonzero_coefs": 2, "max_iter": 12}, "row 3 "),
        (spoiled([3], -1e308), {}, "row 3 "),
        (spoiled([3]), {"n_agents": 3, "informed": [1], "topology": "ring"}, "row 3 "),
    ],
)
def test_large_rows_are_named_and_do_no_harm(samples, changes, named):
    before = samples.copy()
    with pytest.warns(UserWarning, match=named):
        model = learner(**changes).fit(samples)
    assert recovery(ATOMS, model.components_) > 0.97
    assert (samples != before).sum() == 0


@given(st.lists(st.integers(0, 99), min_size=1, max_size=10, unique=True), st.floats(2, 30))
def test_how_large_a_row_is_makes_no_difference(rows, exponent):
    def atoms(factor):
        with pytest.warns(UserWarning, match=f"{', '.join(map(str, sorted(rows)))} of the samples"):
            return learner(max_iter=1).fit(X[:100] * np.where(np.isin(range(100), rows), factor, 1)[:, None])

    np.testing.assert_allclose(atoms(10**exponent).components_, atoms(100).components_, atol=1e-6)


def test_lengths_with_a_heavy_tail(monkeypatch):
    samples = X * np.random.default_rng(0).lognormal(0, 2.5, (len(X), 1))
    with pytest.warns(UserWarning, match="more of the samples"):
        assert recovery(ATOMS, learner().fit(samples).components_) > 0.95
    monkeypatch.setattr("mpidict.tasks.dictionary.large_rows._LONGEST", np.inf)
    assert recovery(ATOMS, learner().fit(samples).components_) < 0.85


def test_a_stream_knows_a_large_row_that_comes_alone(tmp_path):
    model = learner().fit(X)
    model.save(tmp_path / "model.h5")
    for twin in (pickle.loads(pickle.dumps(model)), mpidict.load(tmp_path / "model.h5"), model):
        with pytest.warns(UserWarning, match="row 0 "):
            twin.partial_fit(spoiled([0])[:1])
        assert recovery(ATOMS, twin.partial_fit(X).components_) > 0.98


def test_a_large_row_leaves_the_others_their_accuracy():
    options = {"n_agents": 3, "topology": "ring", "informed": [1], "weights": np.full(len(ATOMS), 2)}
    codes = mpidict.sparse_encode(spoiled([0], 1e9)[:50], ATOMS, 0.15, **options)
    np.testing.assert_allclose(codes[1:], exact_codes(X[1:50], ATOMS, 0.3, 0.1), atol=2e-3)


def test_ordinary_samples_get_no_warning():
    for picture in (data.camera(), data.moon()):
        patches = sliding_window_view(picture, (8, 8))[::8, ::8].reshape(-1, 64).astype(float)
        learner(max_iter=1, alpha=1).fit(patches - patches.mean(axis=1, keepdims=True))
    # Mostly silence: alpha says which rows are meant.
    quiet = np.vstack([X, 1e-4 * np.tile(X, (9, 1))])
    assert recovery(ATOMS, learner(batch_size=1000).fit(quiet).components_) > 0.97
    assert not learner().fit_transform(0 * X).any()


@pytest.mark.usefixtures("folder")
def test_the_commands_report_the_other_rows():
    np.save("x.npy", X)
    clean = invoke(LEARN)[1]
    np.save("x.npy", samples := spoiled([0, 77, 599], 1e7))
    invoke(LEARN, stop=True)
    learned = invoke(LEARN)[1]
    assert not clean["warnings"] and "rows 1, 78, 600 of the samples" in learned["warnings"][0]
    assert learned["alpha"] == pytest.approx(clean["alpha"], rel=0.02)
    assert learned["relative_error"] == pytest.approx(clean["relative_error"], rel=0.1)
    atoms, others = contents("x-model.h5")[1]["dictionary"], np.abs(samples).max(axis=1) < 100
    exact = exact_codes(samples, atoms, learned["alpha"], 0.1)
    error = np.linalg.norm((X - exact @ atoms)[others]) / np.linalg.norm(X[others])
    for network in ([], ["--agents", 3, "--topology", "ring", "--informed", 1]):
        coded = invoke(["encode", "x-model.h5", "x.npy", *network])[1]
        assert "rows 1, 78, 600 of the samples" in coded["warnings"][0]
        assert [learned["relative_error"], coded["relative_error"]] == pytest.approx([error] * 2, rel=5e-3)
        misses = np.linalg.norm(np.load("x-codes.npy") - exact, axis=1) / np.linalg.norm(exact, axis=1)
        assert misses.max() < 0.02


@pytest.mark.usefixtures("folder")
def test_codes_that_are_all_zero_get_a_warning_that_names_alpha():
    model = learner(alpha=70, max_iter=1)
    for call in (
        model.partial_fit,
        model.fit,
        model.transform,
        lambda X: mpidict.sparse_encode(X, ATOMS, 70),
    ):
        with pytest.warns(UserWarning, match="every code is zero.*alpha 70 "):
            call(X)
    np.save("x.npy", X)
    for command in ([*LEARN, "--alpha", 70], ["encode", "x-model.h5", "x.npy"]):
        assert "alpha 70 " in invoke(command)[1]["warnings"][0]
