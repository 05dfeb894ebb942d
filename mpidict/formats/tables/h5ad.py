"""The names and `obs` columns of an AnnData file, in the encodings of anndata 0.6, 0.7, and 0.8 onwards."""

from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.hdf5_links import load_filters
from mpidict.formats.parts import listed
from mpidict.formats.tables.sizes import check_written
from mpidict.hdf5 import open_hdf5


def is_anndata(file: Any) -> bool:
    """Whether an open HDF5 file has data frames of observations and variables."""
    return all(name in file and _index_name(file[name]) for name in ("obs", "var"))


def read_names(path: Path, array: str) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The names of the rows and of the columns of `array`, where the file has them."""
    place = array.lstrip("/").replace("raw.", "raw/").split("/")[0]
    with open_hdf5(path) as file:
        raw = "raw/var" if "raw/var" in file else "raw.var"
        frames = {"X": "var", "layers": "var", "raw": raw, "obsm": None}
        if place not in frames:
            return None, None
        rows, columns = (
            _read_column(file, frame, _index_name(file[frame])) if frame and frame in file else None
            for frame in ("obs", frames[place])
        )
        return rows, columns


def list_obs(path: Path) -> list[str]:
    """The columns of `obs`."""
    with open_hdf5(path) as file:
        obs = file["obs"]
        names = obs.dtype.names if hasattr(obs, "dtype") else obs
        return [name for name in names if name not in (_index_name(obs), "__categories")]


def read_obs(path: Path, name: str | None) -> np.ndarray:
    """The column `name`, or `obs/name`, with None where a value is missing."""
    columns, wanted = list_obs(path), (name or "").lstrip("/").removeprefix("obs/")
    if wanted not in columns:
        cause = f"has no column {wanted!r} in obs" if name else f"needs a column of obs, as in {path}:NAME"
        raise InputError(f"{path} {cause}; obs holds {listed(columns)}")
    with open_hdf5(path) as file:
        return _read_column(file, "obs", wanted)


def _index_name(frame: Any) -> str:
    """Empty for what is no data frame. Up to 0.6 a frame was one array of records, with the index first."""
    if hasattr(frame, "dtype"):
        return (frame.dtype.names or [""])[0]
    name = frame.attrs.get("_index", "_index")
    name = name.decode() if isinstance(name, bytes) else str(name)
    return name if name in frame else ""


def _read_column(file: Any, frame: str, name: str) -> np.ndarray:
    column = file[frame][name]
    if hasattr(column, "keys") and "codes" not in column:
        return _read_array(column)
    if hasattr(column, "keys"):
        codes, categories = column["codes"], column["categories"]
    elif hasattr(file[frame], "dtype"):
        codes, categories = column, file.get(f"uns/{name}_categories")
    else:
        codes, categories = column, file[frame].get(f"__categories/{name}")
    if categories is None:
        return _read_array(column)
    return np.append(_read_array(categories), [None])[_whole(codes)]  # the code of a missing value is -1


def _read_array(item: Any) -> np.ndarray:
    if not hasattr(item, "keys"):
        return _whole(item).astype(object)
    values = _read_array(item["values"])
    values[_whole(item["mask"])] = None
    return values


def _whole(array: Any) -> np.ndarray:
    """The values of a dataset, or a column of records that has been read already."""
    if hasattr(array, "id"):
        check_written(Path(array.file.filename), array)
        load_filters(array.id.get_create_plist())
    return array[()]
