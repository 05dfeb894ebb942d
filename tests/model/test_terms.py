"""Tables I and II against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, minimize

from mpidict.errors import InputError
from mpidict.model.constraints import AtomConstraint
from mpidict.model.losses import make_loss
from mpidict.model.penalties import ElasticNet

randoms = st.integers(0, 10**6).map(np.random.default_rng)
penalties = st.builds(ElasticNet, st.floats(0, 2), st.floats(0.05, 2), st.booleans())
GRID = np.linspace(-200, 200, 400_001)[:, None]


def test_losses_have_their_textbook_values():
    residual = np.array([0.1, -3.0])
    assert make_loss("squared").value(residual) == pytest.approx(4.505)
    assert make_loss("huber", 0.2).value(residual) == pytest.approx(0.01 / 0.4 + 2.9)
    assert make_loss("l1").value(residual) == pytest.approx(3.1)


@pytest.mark.parametrize("name", ["squared", "huber", "l1"])
@given(random=randoms)
def test_loss_gradient_and_conjugate(name, random):
    loss, residual = make_loss(name, 0.7), random.standard_normal(5)
    assert loss.gradient(residual) == pytest.approx(approx_fprime(residual, loss.value), abs=1e-5)
    dual = loss.project(2 * random.standard_normal(1))
    assert loss.conjugate(dual) == pytest.approx(np.max(GRID[:, 0] * dual - loss.value(GRID)), abs=1e-5)


@given(penalties, randoms)
def test_penalty_conjugate_codes_and_prox_against_a_search(penalty, random):
    slope, weight, step = random.uniform(-4, 4, 1), random.uniform(0, 2, 1), random.uniform(0.1, 3)
    values = penalty.value(GRID, weight)
    gains = GRID[:, 0] * slope - values
    assert penalty.conjugate(slope, weight) == pytest.approx(gains.max(), abs=1e-5)
    assert penalty.codes(slope, weight) == pytest.approx(GRID[gains.argmax()], abs=1e-3)
    nearest = GRID[np.argmin((GRID[:, 0] - slope) ** 2 / 2 + step * values)]
    assert penalty.prox(slope, step, weight) == pytest.approx(nearest, abs=1e-3)


@given(st.booleans(), st.sampled_from([0.0, 0.3]), randoms)
def test_atom_step_is_the_constrained_prox(positive, l1, random):
    atom, constraint = random.uniform(0.2, 2) * random.standard_normal(4), AtomConstraint(positive, l1)

    def cost(parts):
        return np.sum((parts[:4] - parts[4:] - atom) ** 2) / 2 + 0.5 * l1 * parts.sum()

    ball = {"type": "ineq", "fun": lambda parts: 1 - np.sum((parts[:4] - parts[4:]) ** 2)}
    bounds = [(0, None)] * 4 + [(0, 0 if positive else None)] * 4
    best = minimize(cost, np.zeros(8), bounds=bounds, constraints=ball, tol=1e-12).x
    assert constraint.prox(atom, 0.5) == pytest.approx(best[:4] - best[4:], abs=1e-4)


def test_a_negative_atom_clips_to_zero():
    assert not AtomConstraint(positive=True).project(-np.ones((2, 3))).any()


@pytest.mark.parametrize("alpha", [-1, np.nan, np.inf, "1", None])
def test_impossible_penalties_are_refused(alpha):
    with pytest.raises(InputError, match="alpha"):
        ElasticNet(alpha, 0.1)
