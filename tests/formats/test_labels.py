import pytest

from mpidict.formats.tables.labels import match_labels, warn_of_near_duplicates
from tests.tables import with_warnings


@pytest.mark.parametrize(
    ("usual", "odd"),
    [("rose", odd) for odd in ("Rose", "ｒｏｓｅ", "rose.", "ro se", "rose\u200b")]
    + [("ばら", "ばら。"), ("バラ", "ﾊﾞﾗ"), ("1", "1.0")],
)
def test_near_duplicates_are_named(usual, odd):
    assert (
        f"{usual!r} (2) and {odd!r} (1)"
        in with_warnings(warn_of_near_duplicates, [odd, usual, "x", usual])[1]
    )


def test_different_labels_pass():
    labels = ["rose", "roses", "CD4+", "CD4-", "1.5", "15", "-15", "1e2", "100", ".", ".."]
    assert not with_warnings(warn_of_near_duplicates, labels)[1]


@pytest.mark.parametrize(
    ("labels", "classes", "matched"),
    [
        (["1", "0", "2"], [0.0, 1.0], ["1.0", "0.0", "2"]),
        (["1.0", "1,0", "-1.000000000000000000e+00"], ["-1", "1"], ["1", "1", "-1"]),
        (["TRUE", "0"], [False, True], ["True", "False"]),
        (["01", "1", "1.0"], ["01", "1"], ["01", "1", "1.0"]),
    ],
)
def test_equal_numbers_match(labels, classes, matched):
    assert with_warnings(match_labels, labels, classes) == (matched, "")


def test_words_match_with_a_warning():
    matched, said = with_warnings(match_labels, ["Rose", "tulip"], ["rose", "tulip"])
    assert matched == ["rose", "tulip"] and "'Rose' were taken for 'rose'" in said
