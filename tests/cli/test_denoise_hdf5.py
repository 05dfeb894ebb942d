"""HDF5 and netCDF files with links, references, packing and missing cells. `run` sees to it that no input changes."""

import gc
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray

from mpidict import InputError
from mpidict.formats.tables.matrices import read_matrix
from tests.array_files import CLEAN, COUNTS, NOISY, QUICK, RESUMABLE, assert_denoised, hashes, here, run  # noqa: F401
from tests.launching import summary_of
from tests.restarting import invoke
from tests.volumes import error

LAYOUTS = {
    "external": {"entry/data/data": h5py.ExternalLink("frames.h5", "/scan/camera/data")},
    "soft to external": {
        "entry/detector/data": h5py.ExternalLink("frames.h5", "/scan/camera/data"),
        "entry/data/data": h5py.SoftLink("/entry/detector/data"),
    },
    "soft into a linked group": {
        "entry/detector": h5py.ExternalLink("frames.h5", "/scan/camera"),
        "entry/data/data": h5py.SoftLink("/entry/detector/data"),
    },
    "soft within a linked group": {"entry": h5py.ExternalLink("frames.h5", "/scan")},
}


def write_nexus(layout, folder="."):
    Path(folder).mkdir(exist_ok=True)
    with h5py.File(f"{folder}/frames.h5", "w") as file:
        file["scan/camera/data"], file["scan/camera/gain"] = COUNTS, 3
        file["scan/data/data"] = h5py.SoftLink("/scan/camera/data")
        file["scan/data"].attrs["signal"] = "data"
    with h5py.File(f"{folder}/scan.nxs", "w") as file:
        file.update(LAYOUTS[layout] | {"gain": h5py.ExternalLink("frames.h5", "/scan/camera/gain")})
        if "entry" not in LAYOUTS[layout]:
            file["entry/data"].attrs["signal"] = "data"


def virtual(file, name, sources, shape):
    layout = h5py.VirtualLayout((len(sources) * shape[0], *shape[1:]), "u2")
    for number, source in enumerate(sources):
        layout[number * shape[0] : (number + 1) * shape[0]] = h5py.VirtualSource(*source, shape)
    file.create_virtual_dataset(name, layout).attrs["units"] = "counts"


@pytest.mark.parametrize("folder", [".", "raw"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_result_goes_into_the_output_and_its_links_still_resolve(layout, folder, monkeypatch):
    write_nexus(layout, folder)
    opened = h5py.File.__init__

    def collecting(file, name, mode="r", *more, **options):
        """A handle that happens to be open would else stop a write through a link."""
        gc.collect(0)
        opened(file, name, mode, *more, **options)

    monkeypatch.setattr(h5py.File, "__init__", collecting)
    run(f"{folder}/scan.nxs -o results/out.nxs")
    with h5py.File("results/out.nxs") as file:
        assert_denoised(file["entry/data/data"][()])
        assert file["entry/data/data"].file == file and file["gain"][()] == 3
        assert file["entry/data"].attrs["signal"] == "data"


def test_a_link_back_into_the_same_file_is_not_written_through():
    with h5py.File("a.h5", "w") as file:
        file["raw"], file["data"] = COUNTS, h5py.ExternalLink("a.h5", "/raw")
    run("a.h5:data")
    with h5py.File("a-denoised.h5") as file:
        assert_denoised(file["data"][()])
        assert np.array_equal(file["raw"], COUNTS)


def test_two_ranks_leave_the_raw_data_alone_too():
    write_nexus("soft into a linked group")
    before = hashes()
    summary_of("denoise", "scan.nxs", *QUICK.split(), "--replicas", 2, ranks=2)
    assert before.items() <= hashes().items()
    with h5py.File("scan-denoised.nxs") as file:
        assert_denoised(file["entry/data/data"][()])


def test_linked_files_count_towards_the_run_and_a_missing_one_is_named():
    write_nexus("external")
    run("scan.nxs", RESUMABLE)
    with pytest.raises(InputError, match="also an input"):
        run("scan.nxs -o frames.h5", RESUMABLE)
    with h5py.File("frames.h5", "r+") as file:
        file["scan/camera/data"][0, 0, 0] += 1
    with pytest.raises(InputError, match=r"input \(linked\) has changed"):
        run("scan.nxs", RESUMABLE)
    Path("frames.h5").unlink()
    with pytest.raises(InputError, match=r"frames\.h5, which is not there"):
        run("scan.nxs")


def test_virtual_datasets_are_read_kept_from_another_folder_and_refused_if_a_part_is_missing():
    Path("raw").mkdir()
    for number in (1, 2):
        with h5py.File(f"raw/part{number}.h5", "w") as file:
            file.create_dataset("frames", data=COUNTS[4 * number - 4 : 4 * number], **hdf5plugin.Bitshuffle())
    with h5py.File("raw/master.h5", "w") as file:
        file.update({f"part_{n}": h5py.ExternalLink(f"part{n}.h5", "/frames") for n in (1, 2)})
        virtual(file, "data", [(".", "part_1"), (".", "part_2")], (4, 24, 28))
        virtual(file, "flats", [("part2.h5", "frames"), ("part1.h5", "frames")], (4, 24, 28))
    run("raw/master.h5:data")
    with h5py.File("master-denoised.h5") as file:
        assert_denoised(file["data"][()])
        assert (
            np.array_equal(file["flats"], np.roll(COUNTS, 4, 0)) and file["flats"].attrs["units"] == "counts"
        )
    Path("raw/part2.h5").unlink()
    for name in ("data", "flats"):
        with pytest.raises(InputError, match=r"part2\.h5, which is not there"):
            run(f"raw/master.h5:{name}")


@pytest.mark.parametrize(
    "line", ["a.h5:scan -o out.h5", "a.h5:scan -o out.h5 --dtype float32", "b.npy --axes ZYX -o a.h5:scan"]
)
def test_references_and_the_order_of_creation_survive(line):
    np.save("b.npy", COUNTS)
    with h5py.File("a.h5", "w", track_order=True, libver="latest", userblock_size=512) as file:
        file["z"], file["y"] = [1, 2], [3]
        scan = file.create_dataset("scan", data=COUNTS)
        file["twin"] = scan
        file.create_dataset("index", data=[file["z"].ref, scan.ref], dtype=h5py.ref_dtype)
        file["z"].attrs.update(other=file["y"].ref, scan=scan.ref, corner=scan.regionref[:1, :2, :3])
    output = run(line)["outputs"][0]
    with h5py.File(output) as file:
        assert error(file["scan"], CLEAN) < 8 and file["twin"] == file["scan"]
        assert [file[one] for one in file["index"]] == [file["z"], file["scan"]]
        attributes = file["z"].attrs
        assert (file[attributes["other"]], file[attributes["scan"]]) == (file["y"], file["scan"])
        assert file[attributes["corner"]][attributes["corner"]].shape == (1, 2, 3) and list(file)[:2] == [
            "z",
            "y",
        ]


def write_field(dtype, stored, compression="zlib", **attributes):
    with netCDF4.Dataset("field.nc", "w") as file:
        for name, length in (("time", None), ("unused", 2), ("lat", 24), ("lon", 28)):
            file.createDimension(name, length)
            file.createVariable(name, "f8", (name,))[:] = np.arange(length or 1)
        fill = attributes.pop("_FillValue", None)
        field = file.createVariable("field", dtype, ("time", "lat", "lon"), compression, fill_value=fill)
        field.set_auto_maskandscale(False)
        field.setncatts(attributes | {"units": "K"})
        field[0] = stored.astype(dtype)


GAPS = np.add.outer(np.arange(24), np.arange(28)) % 17 == 0
MARKED = {
    "default fill": ("f4", np.where(GAPS, 9.969209968386869e36, NOISY[0]), {}),
    "missing_value": (
        "f4",
        np.where(GAPS, -999, NOISY[0]),
        {"_FillValue": np.nan, "missing_value": np.float32(-999)},
    ),
    "valid_range": ("i2", np.where(GAPS, 9000 + COUNTS[0], COUNTS[0]), {"valid_range": np.int16([0, 999])}),
    "packed": (
        "u2",
        np.where(GAPS, 0, 50 * NOISY[0]),
        {"_FillValue": 0, "scale_factor": 0.02, "valid_range": np.uint16([1, 65000])},
    ),
    "unsigned": (
        "i1",
        np.where(GAPS, 255, COUNTS[0].clip(0, 254)).astype("u1"),
        {"_FillValue": -1, "_Unsigned": "true"},
    ),
}


@pytest.mark.parametrize("more", ["", "--dtype float32"])
@pytest.mark.parametrize("kind", MARKED)
def test_netcdf_output_opens_with_its_missing_cells_and_can_be_appended_to(kind, more):
    dtype, stored, attributes = MARKED[kind]
    write_field(dtype, stored, **attributes)
    run(f"field.nc {more}")
    with netCDF4.Dataset("field-denoised.nc", "a") as file:
        result = file["field"][0]
        assert np.array_equal(result.mask, GAPS) and error(result[~GAPS], CLEAN[0][~GAPS]) < 12
        assert (file["field"].dimensions, file["field"].units) == (("time", "lat", "lon"), "K")
        file["field"][1] = result
    with xarray.open_dataset("field-denoised.nc") as file:
        assert dict(file.sizes) == {"time": 2, "unused": 2, "lat": 24, "lon": 28}


@pytest.mark.parametrize("kind", MARKED)
def test_the_matrix_commands_decode_as_netcdf_does(kind):
    dtype, stored, attributes = MARKED[kind]
    write_field(dtype, stored, **attributes)
    with netCDF4.Dataset("field.nc") as file, h5py.File("field.nc") as old, h5py.File("rows.nc", "w") as rows:
        expected = file["field"][0].astype(float).filled(np.nan)
        matrix = rows.create_dataset("x", data=old["field"][0], **hdf5plugin.Zstd())
        matrix.attrs.update({key: old["field"].attrs[key] for key in attributes})
    with h5py.File("master.h5", "w") as file:
        file["x"] = h5py.ExternalLink("rows.nc", "/x")
    np.testing.assert_allclose(read_matrix("master.h5", allow_missing=True).dense(), expected, rtol=1e-6)
    with pytest.raises(InputError, match="missing"):
        read_matrix("master.h5:x").dense()


def test_learn_notices_a_changed_or_missing_part():
    with h5py.File("part.h5", "w") as part, h5py.File("rows.h5", "w") as file:
        part["x"] = COUNTS[0]
        virtual(file, "data", [("part.h5", "x")] * 2, (24, 28))
    line = ["learn", "rows.h5", "--atoms", 4, "--run-dir", "run"]
    invoke(line, stop=True)
    with h5py.File("part.h5", "r+") as part:
        part["x"][0] = 0
    with pytest.raises(InputError, match="has changed"):
        invoke(line)
    Path("part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5, which is not there"):
        invoke([*line, "--overwrite"])


def test_a_file_that_is_still_being_written_is_not_called_damaged():
    with h5py.File("live.h5", "w", libver="latest") as file:
        file.create_dataset("data", data=COUNTS, maxshape=(None, 24, 28))
        file.swmr_mode = True
        Path("copy.h5").write_bytes(Path("live.h5").read_bytes())
    with pytest.raises(InputError, match=r"still writing.*h5clear"):
        run("copy.h5")
