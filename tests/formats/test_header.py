import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpidict.errors import InputError
from mpidict.formats.documents import DocumentColumns, read_documents
from mpidict.formats.tables.cells import TableOptions
from mpidict.formats.tables.matrices import read_matrix
from tests.tables import with_warnings, write_table

RANDOM = np.random.default_rng(0)
FRACTIONS, COUNTS = RANDOM.normal(7, 2, (20, 12)).round(2), RANDOM.integers(0, 5000, (20, 12))
PEOPLE = np.c_[
    RANDOM.integers(20, 60, 20), RANDOM.uniform(150, 190, 20).round(1), RANDOM.integers(3000, 9000, 20)
]
EITHER = "pass --header yes or --header no"


def table(folder, first, values):
    """With names for the rows if `first` has a cell for them."""
    named = len(first) > values.shape[1]
    return write_table(
        folder / "a.csv", [first, *([f"r{i}"] * named + list(row) for i, row in enumerate(values))]
    )


@pytest.mark.parametrize(
    ("first", "values", "header"),
    [
        (["first", 25, 170, 5000], PEOPLE, False),
        ([0, 0, 0], FRACTIONS[:, :3], False),
        ([0, 1], COUNTS[:, :2] % 2, False),
        (["country", 2019, 2020, 2021], FRACTIONS[:, :3], True),
        (["country", 2019, 2020, 2021], COUNTS[:, :3], True),
        (["gene", 1043, 877, 2210], COUNTS[:, :3], True),
        (["gene", 0, 0, 6, 6], FRACTIONS[:, :4], None),
        (["", 1, 2, 3], COUNTS[:, :3], True),
        (["", 7.1, 6.5, 8.2], FRACTIONS[:, :3], None),
        (["target", 7.1, 6.5, 8.2], FRACTIONS[:, :3], None),
        (range(12), COUNTS, True),
        (range(12), FRACTIONS, True),
        ([0, 1], FRACTIONS[:, :2], None),
        ([0, 1, 2], COUNTS[:, :3] % 9, None),
        (np.arange(400, 406, 0.5), FRACTIONS, True),
        ([1043, 877, 2210], FRACTIONS[:, :3], None),
        ([1043.5, 877.1, 2210.2], FRACTIONS[:, :3], None),
        (["x", "n.d.", "n.d.", 5.5], FRACTIONS[:, :3], None),
    ],
)
def test_a_first_row_that_could_be_either_is_refused(tmp_path, first, values, header):
    path = table(tmp_path, first, values)
    if header is None:
        with pytest.raises(InputError, match=EITHER):
            read_matrix(path)
    matrix, said = with_warnings(read_matrix, path, options=TableOptions(True if header is None else None))
    np.testing.assert_array_equal(matrix.values[header is False :], values)
    assert not said


def test_a_sample_of_mostly_words_is_no_second_header(tmp_path):
    with pytest.raises(InputError, match=r"row 2, column 1 \(a\): 'low' is not a number"):
        read_matrix(table(tmp_path, "abc", np.array([["low", "low", 3], *COUNTS[:, :3]])))


@pytest.mark.parametrize("first", [[0, 1, 2], [6.5, 7.5, 7]])
@pytest.mark.parametrize("header", [True, False])
def test_the_option_settles_it(tmp_path, first, header):
    path = table(tmp_path, first, FRACTIONS[:, :3])
    matrix, said = with_warnings(read_matrix, path, options=TableOptions(header))
    assert (len(matrix.values), matrix.column_names, said) == (
        21 - header,
        list(map(str, first)) if header else None,
        "",
    )


def test_words_are_refused_where_there_is_to_be_no_header(tmp_path):
    with pytest.raises(InputError, match="row 1, column 1: 'a' is not a number"):
        read_matrix(table(tmp_path, "ab", COUNTS[:, :2]), options=TableOptions(False))


def test_a_word_above_numbered_classes(tmp_path):
    path = table(tmp_path, [0, 1, "y"], COUNTS[:, :3] % [90, 90, 2])
    with pytest.raises(InputError, match=EITHER):
        read_matrix(path, label_column=-1)
    assert set(read_matrix(path, label_column=-1, options=TableOptions(True)).labels) == {"0", "1"}


def test_a_column_given_by_name_shows_a_header_unless_the_name_is_a_class(tmp_path):
    rows = [[1.5, 2, "echo"], [3, 4.5, "noise"], [5, 6, "echo"]]
    assert len(read_matrix(write_table(tmp_path / "a.csv", rows), label_column="echo").values) == 3
    path = write_table(tmp_path / "a.csv", [[2.5, 3.5, "source"], *rows])
    assert read_matrix(path, label_column="source").column_names == ["2.5", "3.5"]
    assert read_matrix(path, options=TableOptions(ignore_columns=("source",))).column_names == ["2.5", "3.5"]


@given(
    st.integers(0, 10**6),
    st.integers(2, 30),
    st.integers(1, 8),
    st.sampled_from([2, 5, 100, 3000]),
    st.booleans(),
)
def test_no_row_of_data_is_lost_in_silence(tmp_path_factory, seed, height, width, top, sort):
    values = np.random.default_rng(seed).integers(0, top, (height, width))
    values = np.sort(values) if sort else values
    path = table(tmp_path_factory.getbasetemp(), ["first", *values[0]], values[1:])
    try:
        matrix = with_warnings(read_matrix, path)[0]
    except InputError as error:
        assert EITHER in str(error)
        matrix = with_warnings(read_matrix, path, options=TableOptions(False))[0]
    assert matrix.values.tolist() == values.tolist()


STORIES = ["the bank raised its rates", "wheat prices fell again", "a rocket left for the moon"]


@pytest.mark.parametrize(
    ("first", "beside", "header"),
    [
        (["Market crash"], None, None),
        (["Crash"], None, None),
        (["Review text"], None, None),
        (["review_text"], None, True),
        (["the market crashed today"], None, False),
        (["Crash", 4], [1, 2, 3], False),
        (["Crash", "money"], ["money", "farming", "space"], False),
        (["Der Inhalt", "Datum"], ["1.3.2024", "2.3.2024", "3.3.2024"], True),
        (["Reply", "stars"], [1, 2, 3], True),
        (["What did you think?", "stars"], [1, 2, 3], None),
    ],
)
def test_the_first_document(tmp_path, first, beside, header):
    def texts(header):
        documents = read_documents(path, DocumentColumns("1", options=TableOptions(header)))
        return documents.contents[range(len(documents.ids))]

    rows = [first, *([story, beside[i]] if beside else [story] for i, story in enumerate(STORIES))]
    path = write_table(tmp_path / "a.csv", rows)
    assert (texts(True), texts(False)) == (STORIES, first[:1] + STORIES)
    if header is None:
        with pytest.raises(InputError, match=EITHER):
            texts(None)
    else:
        assert texts(None) == texts(header)


def test_a_first_row_with_empty_cells_may_be_a_title(tmp_path):
    path = write_table(
        tmp_path / "a.csv", [["a story with no topic", ""], *([story, "news"] for story in STORIES)]
    )
    with pytest.raises(InputError, match="line 1 could be a title or a document"):
        read_documents(path, DocumentColumns("1"))
    assert len(read_documents(path, DocumentColumns("1", options=TableOptions(False))).ids) == 4
