from pathlib import Path

import numpy as np
import pytest
from sklearn import datasets

from mpidict.formats.tables.outliers import warn_of_unlike_features, warn_of_unlike_samples
from tests.biclusters import plant
from tests.tables import with_warnings

RANDOM = np.random.default_rng(0)
LOGS = RANDOM.normal(7, 1.5, 300) + 0.4 * RANDOM.normal(size=(20, 300))
SPARSE = RANDOM.poisson(RANDOM.gamma(0.3, 1, 300), (20, 300))


def said(values):
    checks = warn_of_unlike_samples, warn_of_unlike_features
    return [with_warnings(check, Path("a.csv"), values, None, "")[1] for check in checks]


@pytest.mark.parametrize("values", [LOGS, 2**LOGS, SPARSE, np.where(SPARSE > 2, np.nan, LOGS)])
def test_annotation_among_the_samples(values):
    starts = RANDOM.integers(1000, 10**5, 300)
    assert said(values) == ["", ""]
    assert "samples 21, 22 are wholly unlike" in said(np.vstack([values, starts, starts + 900]))[0]


def test_a_length_on_the_scale_of_logarithms():
    assert "sample 1 is" in said(np.vstack([np.log2(RANDOM.integers(300, 9000, 300)), LOGS]))[0]
    noisy = LOGS + 0.6 * RANDOM.normal(size=LOGS.shape)
    assert "sample 1 is" in said(np.vstack([RANDOM.permutation(noisy[0]), noisy]))[0]


@pytest.mark.parametrize("feature", [np.arange(20) % 3 * 10, np.full(20, 2020)])
def test_annotation_among_the_features(feature):
    samples, features = said(np.c_[LOGS, feature])
    assert not samples and "feature 301 is" in features


def test_ordinary_tables_pass():
    for values in (
        plant(height=20)[0],
        datasets.load_digits().data,
        datasets.load_iris().data,
        np.ones((9, 9)),
    ):
        assert said(values) == ["", ""]
