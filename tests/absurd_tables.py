"""Small files of tables and matrices whose headers declare absurd sizes."""

import io
import json
import struct
import zipfile

import h5py
import numpy as np
import openpyxl
from scipy.io import savemat
from scipy.sparse import csc_array

SHAPES = {
    "large": (10**6, 10**6),
    "square": (2 * 10**9, 2 * 10**9),
    "tall": (2 * 10**9, 8),
    "wide": (8, 2 * 10**9),
}


def npy_bytes(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue() + bytes(64)


def _npy(path, shape):
    path.write_bytes(npy_bytes(shape))


def _dense_npz(path, shape):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x.npy", npy_bytes(shape))


def _sparse_npz(path, shape):
    np.savez(path, format="coo", shape=shape, data=[1.0, 2.0], row=[0, 1], col=[0, 1])


def _entries_npz(path, shape):
    np.savez(path, format="coo", shape=(8, 8), row=[0, 1], col=[0, 1])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("data.npy", npy_bytes((max(shape),)))


def _dense_mtx(path, shape):
    path.write_text("%%MatrixMarket matrix array real general\n{} {}\n1\n2\n".format(*shape))


def _sparse_mtx(path, shape):
    path.write_text("%%MatrixMarket matrix coordinate real general\n{} {} 2\n1 1 1\n2 2 2\n".format(*shape))


def _entries_mtx(path, shape):
    path.write_text(f"%%MatrixMarket matrix coordinate real general\n8 8 {max(shape)}\n1 1 1\n")


def _mat(path, shape, values, **options):
    savemat(path, {"x": values}, **options)
    path.write_bytes(path.read_bytes().replace(struct.pack("<2i", 7, 11), struct.pack("<2i", *shape)))


def _safetensors(path, shape):
    size = 4 * shape[0] * shape[1]
    header = json.dumps({"x": {"dtype": "F32", "shape": shape, "data_offsets": [0, size]}}).encode()
    path.write_bytes(struct.pack("<Q", len(header)) + header + bytes(64))


def _hdf5(path, shape, chunks=None):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("X", shape, "u1", chunks=chunks)
        if chunks:
            dataset[:4, :4] = 1


def _h5ad(path, shape, entries=2, names=8):
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix" if shape[0] == 8 else "csc_matrix", "shape": shape})
        group["indptr"] = [0] + [2] * 8
        for piece in ("data", "indices"):
            group.create_dataset(piece, (entries,), "i4", chunks=True)[:2] = [1, 2]
        for frame in ("obs", "var"):
            file.create_dataset(f"{frame}/_index", (names,), "S8", chunks=True)[:2] = [b"a", b"b"]


def _xlsx(path, shape):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.active.cell(*shape, 3)
    book.save(path)


def _gct(path, shape):
    path.write_text("#1.2\n{}\t{}\nName\tDescription\ta\tb\ng1\tna\t1\t2\ng2\tna\t3\t4\n".format(*shape))


WRITERS = {
    "a.npy": _npy,
    "dense.npz": _dense_npz,
    "sparse.npz": _sparse_npz,
    "entries.npz": _entries_npz,
    "dense.mtx": _dense_mtx,
    "sparse.mtx": _sparse_mtx,
    "entries.mtx": _entries_mtx,
    "dense.mat": lambda path, shape: _mat(path, shape, np.ones((7, 11))),
    "sparse.mat": lambda path, shape: _mat(path, shape, csc_array(np.eye(7, 11))),
    "version-4.mat": lambda path, shape: _mat(path, shape, np.ones((7, 11)), format="4"),
    "a.safetensors": _safetensors,
    "header.safetensors": lambda path, shape: path.write_bytes(struct.pack("<Q", max(shape)) + b"{}"),
    "plain.h5": _hdf5,
    "chunked.h5": lambda path, shape: _hdf5(path, shape, (8, 8)),
    "sparse.h5ad": _h5ad,
    "entries.h5ad": lambda path, shape: _h5ad(path, (8, 8), entries=max(shape) * 10),
    "names.h5ad": lambda path, shape: _h5ad(path, (8, 8), names=max(shape) * 10),
    "a.gct": _gct,
}


def write_absurd_tables(folder):
    paths = []
    for form, shape in SHAPES.items():
        for name, write in WRITERS.items():
            paths.append(folder / f"{form}-{name}")
            write(paths[-1], shape)
    for shape in ((2**20, 2**14), (6000, 2**14), (2**20, 20)):
        paths.append(folder / "{}-by-{}.xlsx".format(*shape))
        _xlsx(paths[-1], shape)
    return paths
