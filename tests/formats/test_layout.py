"""Telling values from names, annotation and remarks."""

import gzip

import numpy as np
import pytest

from mpidict.errors import InputError
from mpidict.formats.tables.cells import TableOptions
from mpidict.formats.tables.matrices import open_table, read_matrix
from tests.tables import with_warnings, write_table

VALUES = np.random.default_rng(0).integers(0, 900, (6, 3))
GENES, SAMPLES = ["7157", "672", "1956", "4609", "348", "3845"], ["11", "5", "20"]


def rows_with(headings, *annotation):
    """A gene a row. A cell of `annotation` may depend on the row's number."""
    body = [[gene, *(str(cell).format(i) for cell in annotation), *VALUES[i]] for i, gene in enumerate(GENES)]
    return [[*headings, *SAMPLES], *body]


SERIES = [
    ["!Series_title", '"A 5" dish, and "quoted" words"'],
    [],
    *[["!Sample_channel_count", '"1"', '"1"', '"1"']] * 30,
    ["!series_matrix_table_begin"],
    *([f'"{cell}"' if isinstance(cell, str) else cell for cell in row] for row in rows_with(["ID_REF"])),
    ["!series_matrix_table_end"],
]
GCT = rows_with(["pr", "symbol", "is_landmark"], "G{}", 1)
LAYOUTS = {
    "series matrix": SERIES,
    "GCT 1.2": [["#1.2"], [6, 3], *rows_with(["NAME", "Description"], "na")],
    "GCT 1.2 from a spreadsheet": [
        ["#1.2", "", "", "", ""],
        [6, 3, "", "", ""],
        *rows_with(["x", "y"], "{}"),
    ],
    "GCT 1.2 with no descriptions": [["#1.2"], [6, 3], *rows_with(["NAME", "Description"], "")],
    "GCT 1.3": [
        ["#1.3"],
        [6, 3, 2, 2],
        GCT[0],
        ["dose", "na", "na", 0, 1, 5],
        ["cell", -666, -666, *"abc"],
        *GCT[1:],
    ],
    "GCT 1.3 with no annotation": [["A title"], ["#1.3"], [6, 3, 0, 0], *rows_with(["id"])],
    "featureCounts": [
        ['# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "genes.gtf"'],
        *rows_with(["Geneid", "Chr", "Start", "End", "Strand", "Length"], 1, "1{}0", "9{}0", "+", 801),
    ],
    "cBioPortal": rows_with(["Hugo_Symbol", "Entrez_Gene_Id"], 0),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("separator", "\t,")
def test_a_known_layout_is_read_without_a_word(tmp_path, layout, separator):
    path = write_table(tmp_path / "a.txt", LAYOUTS[layout], separator)
    path.write_bytes(gzip.compress(path.read_bytes()))
    matrix, said = with_warnings(read_matrix, path)
    assert (matrix.values.tolist(), matrix.row_names, matrix.column_names) == (
        VALUES.tolist(),
        GENES,
        SAMPLES,
    )
    assert not said


def test_a_gene_with_no_symbol_goes_by_its_number(tmp_path):
    rows = [
        ["Hugo_Symbol", "Entrez_Gene_Id", "a", "b"],
        ["", 57714, 1, 2],
        ["TP53", "", 3, 4],
        ["NA", 9, 5, 6],
    ]
    assert read_matrix(write_table(tmp_path / "a.txt", rows, "\t")).row_names == ["57714", "TP53", "9"]


def test_a_declared_table_that_is_short_or_wrong(tmp_path):
    def read(rows):
        return read_matrix(write_table(tmp_path / "a.txt", rows, "\t"))

    with pytest.raises(InputError, match=r"cut short.*!series_matrix_table_end"):
        read(SERIES[:-2])
    with pytest.raises(InputError, match="declares 6 rows and 3 samples, but holds 5 and 3"):
        read(LAYOUTS["GCT 1.3"][:-1])
    with pytest.raises(InputError, match="holds no values"):
        read(SERIES[:-7] + SERIES[-1:])
    with pytest.raises(InputError, match=r"row 41 \(x\), column 3 \(5\): 'low'"):
        read([*SERIES[:-1], ["x", 1, "low", 3], SERIES[-1]])


@pytest.mark.parametrize("layout", ["series matrix", "GCT 1.2", "GCT 1.3"])
def test_a_declared_table_is_refused_wherever_it_is_cut(tmp_path, layout):
    path = write_table(tmp_path / "a.txt", LAYOUTS[layout], "\t")
    text = path.read_text()
    for stop in range(8, text.rindex("\t"), 3):
        path.write_text(text[:stop])
        with pytest.raises(InputError):
            read_matrix(path, allow_missing=True)


@pytest.mark.parametrize(
    ("heading", "cell", "transposed"),
    [
        ("remarks", "checked", False),
        ("sex", "F", False),
        ("Notes", "", False),
        ("Description", "na", False),
        ("customerID", "90{}", False),
        ("entrezgene", "90{}.0", False),
        ("Length", "90{}", True),
        ("gene_length", "90{}", True),
        ("start_position", "90{}", True),
        ("chr", "1", True),
        ("Total", "90{}", True),
    ],
)
@pytest.mark.parametrize("place", [1, 2, 4])
def test_annotation_anywhere_is_left_out_and_named(tmp_path, heading, cell, transposed, place):
    rows = [["gene", *"abc"], *([f"g{i}", *row] for i, row in enumerate(VALUES))]
    for i, row in enumerate(rows):
        row.insert(place, cell.format(i) if i else heading)
    matrix, said = with_warnings(
        open_table(write_table(tmp_path / "a.csv", rows)).matrix, transposed=transposed
    )
    assert (matrix.values.tolist(), matrix.row_names[-1]) == (VALUES.tolist(), "g5")
    assert f"column {place + 1} ({heading})" in said


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("heading", ["remarks", "why"])
def test_a_remark_on_a_single_row(tmp_path, place, heading):
    rows = [list("abc"), *VALUES.tolist()]
    for i, row in enumerate(rows):
        row.insert(place, {0: heading, 1: "redone"}.get(i, ""))
    matrix, said = with_warnings(read_matrix, write_table(tmp_path / "a.csv", rows))
    assert matrix.values.tolist() == VALUES.tolist() and f"({heading})" in said


def test_a_row_of_units_is_no_sample(tmp_path):
    path = write_table(tmp_path / "a.csv", [["id", "a", "b"], ["", "-", "-"], ["oak", 1, 2], ["ash", 3, 4]])
    assert read_matrix(path, allow_missing=True).values.tolist() == [[1, 2], [3, 4]]


def test_descriptions_name_the_rows_where_nothing_else_does(tmp_path):
    path = write_table(tmp_path / "a.csv", [["Description", "a", "b"], ["oak", 1, 2], ["ash", 3, 4]])
    assert with_warnings(read_matrix, path)[0].row_names == ["oak", "ash"]


def test_measurements_with_such_headings_stay(tmp_path):
    headings = ["name", "length", "start", "comments", "batch_id", "pipe ID"]
    rows = [headings, *([f"r{i}", *row, i % 2, i + 0.5] for i, row in enumerate(VALUES))]
    matrix, said = with_warnings(read_matrix, write_table(tmp_path / "a.csv", rows))
    assert (matrix.column_names, said) == (headings[1:], "")


def test_a_column_that_is_unlike_the_rest_is_named(tmp_path):
    values = np.random.default_rng(0).normal(size=(9, 8))
    rows = [["serial", *"abcdefgh"], *([500 + 40 * i, *row] for i, row in enumerate(values))]
    with pytest.warns(UserWarning, match=r"feature 'serial' is wholly unlike.*--ignore-columns"):
        read_matrix(write_table(tmp_path / "a.csv", rows))


@pytest.mark.parametrize(
    ("text", "columns", "warning"),
    [
        ("11 12 13\n7 1.5 2.5 0.5\n9 3.5 4.5 0.5\n", ["11", "12", "13"], ""),
        ("id,why,a,b\n7,too late,1,2\n9,redone,3,4\n", ["a", "b"], "column 2 (why)"),
        ("gene,a_ID,b_ID\n7,1,2\n9,3,4\n", ["a_ID", "b_ID"], ""),
    ],
)
def test_rows_that_are_named_by_numbers(tmp_path, text, columns, warning):
    (tmp_path / "a.txt").write_text(text)
    matrix, said = with_warnings(read_matrix, tmp_path / "a.txt")
    assert (matrix.row_names, matrix.column_names) == (["7", "9"], columns)
    assert warning in said and bool(said) == bool(warning)


def test_the_counters_under_a_table_of_htseq(tmp_path):
    rows = [
        *([f"g{i}", *row] for i, row in enumerate(VALUES)),
        ["__no_feature", 9, 9, 9],
        ["__ambiguous", 1, 1, 1],
    ]
    matrix, said = with_warnings(read_matrix, write_table(tmp_path / "a.tsv", rows, "\t"))
    assert matrix.values.tolist() == VALUES.tolist() and "'__no_feature', '__ambiguous'" in said


def test_ignored_columns(tmp_path):
    def read(*columns):
        return with_warnings(read_matrix, path, options=TableOptions(ignore_columns=columns))

    path = write_table(
        tmp_path / "a.csv", [["gene", "why", "a", 2019, "b"], ["x", "ok", 1, 2, 3], ["y", 7, 4, 5, 6]]
    )
    for columns in (("WHY", "2019"), ("2", "-2")):
        matrix, said = read(*columns)
        assert (matrix.values.tolist(), matrix.column_names, said) == ([[1, 3], [4, 6]], ["a", "b"], "")
    with pytest.raises(InputError, match=r"no column 'c'.*'gene', 'why'"):
        read("c")
    with pytest.raises(InputError, match="leaves no column"):
        read(*"12345")
