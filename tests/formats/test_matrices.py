import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mpidict.errors import InputError
from mpidict.formats.tables.cells import TableOptions
from mpidict.formats.tables.matrices import read_labels, read_matrix

X = np.array([[1.5, -2, 0], [0, 1234.5, 6], [7, 0, 0.25], [1, 2, 3]])
SMALL = [[1.5, -2], [1234.5, 4]]


def saved(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("1.5,-2\n1234.5,4", None, None),
        ("  1.5   -2\n 1.2345D+03 4\n", None, None),
        ("1,5 -2\n1234,5 4\n", None, None),
        ("1,5;-2\n1.234,5;4\n", None, None),
        ('a,b\n1.5,−2\n"1,234.5",4\n', None, "ab"),
        ("# a b\n1.5 -2\n1234.5 4\n", None, "ab"),
        ("# a,b\n1.5,-2\n1234.5,4\n", None, "ab"),
        (",0,1\n0,1.5,-2\n1,1234.5,4\n", "01", "01"),
        ("id,a,b\n7,1.5,-2\n8,1234.5,4\n", "78", "ab"),
        (",name,a,b\n0,x,1.5,-2\n1,y,1234.5,4\n", "xy", "ab"),
        ('"a" "b"\n"1" 1.5 -2\n"2" 1234.5 4\n', "12", "ab"),
        ("a\tb\nx\t1,5\t-2\ny\t1 234,5\t4\n", "xy", "ab"),
        ("x,1.5,-2\ny,1234.5,4\n", "xy", None),
        ("gene,3,6\nx,1.5,-2\ny,1234.5,4\n", "xy", "36"),
        ("Results, May\n\nwho;a;b\nx;1,5;-2\ny;1234,5;4\n\nSource: us\n", "xy", "ab"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, rows, columns):
    matrix = read_matrix(saved(tmp_path, text))
    assert matrix.values.tolist() == SMALL
    assert (matrix.row_names, matrix.column_names) == (rows and list(rows), columns and list(columns))


def test_one_column_of_decimal_commas(tmp_path):
    assert read_matrix(saved(tmp_path, "depth\n1,5\n2,5\n")).values.tolist() == [[1.5], [2.5]]


def test_a_row_of_totals_is_no_sample(tmp_path):
    with pytest.warns(UserWarning, match="'Total'"):
        matrix = read_matrix(saved(tmp_path, "x,1.5,-2\ny,1234.5,4\nTotal,1236,2\n"))
    assert matrix.values.tolist() == SMALL


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n,a,b\nx,1,2\ny,3,oops\nz,5,6\n", r"row 3 \(y\), column 3 \(b\): 'oops' is not a number"),
        ("1,oops,3\n4,5,6\n7,8,9\n", "row 1, column 2"),
        ("1,2,3\n4,5,6\noops,8,9\n", "row 3, column 1"),
        ("1,2\n3,1_0\n", "'1_0' is not a number"),
        ("1,2\n3,inf\n", "'inf' is not a number"),
        ("a,b\n1,\n3,4\n", r"row 2, column 2 \(b\): the cell is empty"),
        ("1\t1,234\n2\t5,678\n", "could be 1.234 or 1234"),
        ("a,b\n", "no column of numbers"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(saved(tmp_path, text))


def test_missing_cells_even_in_the_first_row(tmp_path):
    values = read_matrix(saved(tmp_path, "1,,\nNA,5,6\n7,nan,9\n"), allow_missing=True).values
    np.testing.assert_array_equal(values, [[1, np.nan, np.nan], [np.nan, 5, 6], [7, np.nan, 9]])


@pytest.mark.parametrize("column", ["kind", 2, "-2"])
def test_labels_stay_text(tmp_path, column):
    matrix = read_matrix(saved(tmp_path, "a,kind,b\n1.5,01,-2\n1234.5,02,4\n"), label_column=column)
    assert (matrix.values.tolist(), matrix.labels, matrix.column_names) == (SMALL, ["01", "02"], ["a", "b"])


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    arrays(float, st.tuples(st.integers(2, 5), st.integers(2, 5)), elements=st.floats(-1e9, 1e9)),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.booleans(),
    st.booleans(),
)
def test_any_numbers_read_back(tmp_path_factory, values, marks, header, names):
    rows = [[f"{value:.17e}".replace(".", marks[1]) for value in row] for row in values]
    rows = [[f"c{index}" for index in range(values.shape[1])]] * header + rows
    text = "\n".join(marks[0].join([f"r{index}"] * names + row) for index, row in enumerate(rows))
    np.testing.assert_array_equal(read_matrix(saved(tmp_path_factory.getbasetemp(), text)).values, values)


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/x", data=values, compression="gzip")
        file["y"] = np.arange(4)


def save_matlab73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        if scipy.sparse.issparse(values):
            group = file.create_group("x")
            group.attrs["MATLAB_sparse"] = np.uint64(values.shape[0])
            group.update(data=values.data, ir=values.indices.astype("u8"), jc=values.indptr.astype("u8"))
        else:
            file.create_dataset("x", data=values.T).attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize(
    ("name", "save", "values"),
    [
        ("a.npy", np.save, X),
        ("a.npy", np.save, np.asfortranarray(X).astype(">f4")),
        ("a.npz", lambda path, x: np.savez(path, x=x, y=np.arange(4)), X),
        ("a.npz", scipy.sparse.save_npz, scipy.sparse.csc_array(X)),
        ("a.mtx", scipy.io.mmwrite, X),
        ("a.mtx", scipy.io.mmwrite, scipy.sparse.coo_array(X)),
        ("a.mat", lambda path, x: scipy.io.savemat(path, {"x": x, "n": 4, "note": "hi"}), X),
        ("a.mat", save_matlab73, X),
        ("a.mat", save_matlab73, scipy.sparse.csc_array(X)),
        ("a.h5", save_hdf5, X.astype("f4")),
    ],
)
def test_array_files_whole_and_cut_short(tmp_path, name, save, values):
    path = tmp_path / name
    save(path, values)
    matrix = read_matrix(path)
    assert matrix.values.shape == X.shape
    assert matrix.values.dtype == values.dtype.newbyteorder("=")
    assert abs(matrix.values[1:3] - X[1:3]).max() == 0
    assert matrix.values[4:9].shape == (0, 3)
    np.testing.assert_array_equal(matrix.dense(), X)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        read_matrix(path).dense()


def test_a_stream_reads_and_checks_only_the_rows_asked_for(tmp_path):
    values = np.ones((20_000, 50))
    values[15_000, 7] = np.nan
    np.save(tmp_path / "a.npy", values)
    tracemalloc.start()
    stream = read_matrix(tmp_path / "a.npy").values
    assert stream[100:200].sum() == 5000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 20
    with pytest.raises(InputError, match="row 15001, column 8"):
        stream[14_990:15_010]
    assert np.isnan(read_matrix(tmp_path / "a.npy", allow_missing=True).values[15_000:15_001][0, 7])


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.npy", lambda path, x: np.save(path, np.asfortranarray(x))),
        ("a.h5", save_hdf5),
        ("a.npz", np.savez),
        ("a.npz", lambda path, x: scipy.sparse.save_npz(path, scipy.sparse.csr_array(x))),
    ],
)
def test_ignored_columns_of_an_array_are_not_checked(tmp_path, name, save):
    path, options = tmp_path / name, TableOptions(ignore_columns=("1", "-1"))
    save(path, np.c_[np.full(4, np.nan), X, np.full(4, np.inf)])
    np.testing.assert_array_equal(
        read_matrix(path, options=options).values[1:3].sum(axis=0), X[1:3].sum(axis=0)
    )
    matrix = read_matrix(path, options=options, label_column=2)
    assert (matrix.dense().tolist(), matrix.labels) == (X[:, 1:].tolist(), ["1.5", "0", "7", "1"])
    with pytest.raises(InputError, match="row 1, column 5: the value is infinite"):
        read_matrix(path, options=TableOptions(ignore_columns=("1",))).dense()
    with pytest.raises(InputError, match="no column 'id'; it has 5"):
        read_matrix(path, options=TableOptions(ignore_columns=("id",)))


def test_choosing_among_arrays(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, train=X, test=2 * X, y=[1.0, 2, 2, 1])
    with pytest.raises(InputError, match="'train', 'test'; pick one"):
        read_matrix(path)
    with pytest.raises(InputError, match="no array named 'z'"):
        read_matrix(f"{path}:z")
    matrix = read_matrix(f"{path}:test", label_column="y")
    assert (matrix.values.tolist(), matrix.labels) == ((2 * X).tolist(), list("1221"))
    assert read_labels(path) == list("1221")
    assert read_matrix(f"{path}:train", label_column=-1).labels == ["0", "6", "0.25", "3"]


@pytest.mark.parametrize(
    ("values", "cause"),
    [(np.ones(3), "shape"), (np.ones((0, 3)), "shape"), (X + 1j, "complex"), (X.astype(object), "pickled")],
)
def test_arrays_that_are_no_matrix(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=cause):
        read_matrix(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "text",
    [
        "Small cell\nColon\nColon\n",
        "label\nSmall cell\nColon\nColon\n",
        "diagnosis\nSmall cell\nColon\nColon\n",
        "Small cell,Colon,Colon",
        "who,what\nc,Colon\na,Small cell\nb,Colon\nd,Other\n",
        ",0\n0,Small cell\n1,Colon\n2,Colon\n",
    ],
)
def test_label_files(tmp_path, text):
    assert read_labels(saved(tmp_path, text), names=list("abc")) == ["Small cell", "Colon", "Colon"]


def test_labels_that_do_not_fit(tmp_path):
    with pytest.raises(InputError, match="3 labels for 2 samples"):
        read_labels(saved(tmp_path, "x\nx\ny\n"), count=2)
    with pytest.raises(InputError, match="3 labels for 2 samples"):
        read_labels(saved(tmp_path, "1.5\n2.5\n4\n"), count=2)
    with pytest.raises(InputError, match="no label for 'c'"):
        read_labels(saved(tmp_path, "a,x\nb,x\nd,y\n"), names=list("abc"))


def test_published_data(data_dir):
    np.testing.assert_array_equal(
        read_matrix(data_dir / "lung/data.txt").values, np.loadtxt(data_dir / "lung/data.txt")
    )
    assert len(set(read_labels(data_dir / "lung/labels.txt", count=56))) == 4
    stories = read_matrix(data_dir / "text/TDT2.mat", label_column="gnd")
    assert (stories.values.shape, len(set(stories.labels))) == ((9394, 36771), 30)
