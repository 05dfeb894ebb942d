"""An input means what its format says that it means, whatever the output is called."""

import errno
import json
import os
from pathlib import Path

import h5py
import mrcfile
import netCDF4
import nibabel
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from astropy.io import fits
from PIL import Image

from mpidict import InputError
from tests.array_files import CLEAN, COUNTS, NOISY, QUICK, here, run  # noqa: F401
from tests.volumes import error

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

BYTES = COUNTS.clip(0, 255).astype("u1")
COLOUR = np.moveaxis(BYTES[:3], 0, 2)
GREY = {"photometric": "minisblack"}
HOT = (np.clip(3 * np.arange(256) - [[0], [255], [510]], 0, 255) * 257).astype("u2")
INPUTS = {
    "pages": {"data": BYTES[:2], "metadata": None},
    "stack": {"data": BYTES[:5], "imagej": True, "metadata": {"axes": "ZYX"}},
    "planes of colour": {
        "data": BYTES[:3],
        "photometric": "rgb",
        "planarconfig": "separate",
        "metadata": None,
    },
    "turned": {"data": COLOUR, "extratags": [(274, "H", 1, 6)], "metadata": None},
    "white is zero": {"data": BYTES[0], "photometric": "miniswhite"},
    "palette": {"data": BYTES[0], "photometric": "palette", "colormap": HOT},
    "lookup table": {"data": BYTES[0], "colormap": HOT, "imagej": True},
    "calibrated": {"data": COUNTS[0], "imagej": True, "metadata": {"cf": 0, "c0": -100.0, "c1": 2.0}},
}


@pytest.mark.parametrize("more", ["", "--patch-size 12"])
@pytest.mark.parametrize("name", INPUTS)
def test_the_same_input_gives_the_same_frames_and_values_in_every_output(name, more):
    tifffile.imwrite("in.tif", **INPUTS[name])
    results = {}
    for suffix in (".npy", ".tif", ".ome.tif", ".h5"):
        frames = run(f"in.tif --sigma 20 -o out{suffix}", f"{QUICK} --atoms 16 {more}")["images"]
        run(
            f"out{suffix} --sigma 0 -o back.npy"
            + " --axes ZYX" * (suffix == ".npy" and name in ("pages", "stack"))
        )
        values = np.load("back.npy")
        # OME-TIFF has its channels first.
        values = np.moveaxis(values, 0, 2) if len(values) == 3 else values
        results[suffix] = [frame["shape"] for frame in frames], values
    for result in results.values():
        np.testing.assert_equal(result, results[".npy"])
    assert len(frames) == {"pages": 2, "stack": 5 if more else 1}.get(name, 1)


def test_a_stack_that_goes_page_by_page_keeps_its_ome_metadata():
    tifffile.imwrite(
        "a.ome.tif", COUNTS[:4].reshape(2, 2, 24, 28), metadata={"axes": "ZCYX", "PhysicalSizeZ": 3.0}
    )
    assert len(run("a.ome.tif", f"{QUICK} --patch-size 12")["images"]) == 4
    with tifffile.TiffFile("a-denoised.ome.tif") as file:
        assert file.series[0].axes == "ZCYX" and 'PhysicalSizeZ="3.0"' in file.ome_metadata
        assert error(file.asarray().reshape(4, 24, 28), CLEAN[:4]) < 14


@pytest.mark.parametrize("samples", [BYTES[0], COUNTS[0]])
def test_imagejs_lookup_table_stays_a_table(samples):
    tifffile.imwrite("a.tif", samples, colormap=HOT, imagej=True, metadata={"Info": "a note"})
    run("a.tif")
    with tifffile.TiffFile("a-denoised.tif") as file:
        assert error(file.asarray(), CLEAN[0]) < 12 and file.imagej_metadata["Info"] == "a note"
        np.testing.assert_array_equal(file.pages[0].colormap, HOT)


MAKERS = {
    "FEI": [(34682, "s", 0, "[Scan]\r\nPixelWidth=2.5e-09\r\nPixelHeight=2.5e-09\r\n")],
    "Zeiss": [(34118, "s", 0, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 2.5 nm\r\n")],
    "Tescan": [(50431, 7, 42, b"\1\0PixelSizeX=2.5e-9\r\nPixelSizeY=2.5e-9\r\n\0\0")],
    "Gatan": [(65003, "s", 0, "nm"), (65004, "s", 0, "nm"), (65009, "d", 1, 2.5), (65010, "d", 1, 2.5)],
}


def assert_pixel_size_reaches_every_output(path, codes, microns):
    for suffix in (".tif", ".ome.tif", ".h5", ".png"):
        run(f"{path} --sigma 0 -o out{suffix}")
    with tifffile.TiffFile(path) as before, tifffile.TiffFile("out.tif") as after:
        assert [after.pages[0].tags[code].value for code in codes] == [
            before.pages[0].tags[code].value for code in codes
        ]
    with h5py.File("out.h5") as file, Image.open("out.png") as picture:
        pixels = tifffile.xml2dict(tifffile.tiffcomment("out.ome.tif"))["OME"]["Image"]["Pixels"]
        sides = [
            pixels["PhysicalSizeX"],
            *file["data"].attrs["element_size_um"],
            25400 / picture.info["dpi"][0],
        ]
    assert sides == pytest.approx([microns] * 4, rel=1e-3)
    assert "its voxel size" in run(f"{path} --sigma 0 -o out.jpg")["warnings"][0]


@pytest.mark.parametrize("maker", MAKERS)
def test_a_makers_pixel_size_is_kept(maker):
    tifffile.imwrite("a.tif", BYTES[0], metadata=None, extratags=MAKERS[maker])
    assert_pixel_size_reaches_every_output("a.tif", [tag[0] for tag in MAKERS[maker]], 0.0025)


# Each size is the width of the field, as the file records it, over the 512 pixels.
@pytest.mark.parametrize(
    ("name", "code", "field"),
    [("FEI-Helios-Ebeam-8bits", 34682, 1726.67), ("test_tiff_Zeiss_SEM_512pix", 34118, 5.965)],
)
def test_the_pixel_size_of_a_real_microscope_is_kept(data_dir, name, code, field):
    assert_pixel_size_reaches_every_output(data_dir / f"formats/microscopes/{name}.tif", [code], field / 512)


def test_slices_keep_their_alpha_and_their_tags():
    Path("in").mkdir()
    alpha = np.tri(24, 28, dtype="u1") * 255
    for number, plane in enumerate(BYTES):
        tags = [(285, "s", 0, f"slice {number}")]
        tifffile.imwrite(
            f"in/{number}.tif", np.dstack([plane, alpha]), extrasamples=[2], extratags=tags, **GREY
        )
    run("in --axes ZYX")
    for number, clean in enumerate(CLEAN):
        with tifffile.TiffFile(f"in-denoised/{number}.tif") as file:
            assert error(file.asarray()[..., 0], clean) < 10 and np.array_equal(file.asarray()[..., 1], alpha)
            assert file.pages[0].tags.valueof(285) == f"slice {number}"


def test_two_noisy_channels_are_data_and_a_smooth_one_is_alpha():
    smooth = np.linspace(0, 1, 24 * 28).reshape(24, 28)
    np.save("two.npy", np.dstack(NOISY[:2]))
    np.save("alpha.npy", np.dstack([NOISY[0], smooth]))
    assert not run("two.npy")["warnings"] and error(np.load("two-denoised.npy")[..., 1], CLEAN[1]) < 12
    run("alpha.npy --sigma 20 --save-sigma sigma.npy")
    assert np.array_equal(np.load("alpha-denoised.npy")[..., 1], smooth)
    assert np.array_equal(np.load("sigma.npy"), np.full((24, 28), 20))
    assert "its alpha channel" in run("alpha.npy -o grey.nii")["warnings"][0]
    assert nibabel.load("grey.nii").shape == (28, 24)


@pytest.mark.parametrize("pages", [BYTES[:2], BYTES[:2] > 150, np.stack([COLOUR] * 2)])
def test_plain_pages_are_stacked_in_an_array_with_nothing_lost(pages):
    tifffile.imwrite("a.tif", pages, metadata=None, photometric="rgb" if pages.ndim == 4 else "minisblack")
    assert not [one for one in run("a.tif --sigma 0 -o b.npy")["warnings"] if "cannot keep" in one]
    np.testing.assert_array_equal(np.load("b.npy"), pages, strict=True)


def test_pages_take_a_mask_and_a_reference_each():
    holes = np.random.default_rng(0).random((2, 24, 28)) < 0.1
    tifffile.imwrite("a.tif", BYTES[:2] * ~holes, metadata=None)
    tifffile.imwrite("holes.tif", holes, metadata=None, **GREY)
    np.save("clean.npy", CLEAN[:2])
    summary = run("a.tif --mask holes.tif --reference clean.npy --sigma 20")
    assert error(tifffile.imread("a-denoised.tif")[holes], CLEAN[:2][holes]) < 25
    assert [image["psnr_output"] > image["psnr_input"] + 5 for image in summary["images"]] == [True, True]


def test_both_parts_of_a_complex_nifti_get_the_intercept_and_spare_bits_of_its_units_are_ignored():
    stored = (NOISY + 1j * NOISY[::-1]).astype("c8")
    image = nibabel.Nifti1Image(stored, np.eye(4))
    image.header.set_slope_inter(2, 10)
    image.header["xyzt_units"] = 3 + 128
    nibabel.save(image, "a.nii")
    run("a.nii --sigma 0 -o b.h5"), run("a.nii --sigma 0 -o b.nii")
    with h5py.File("b.h5") as file:
        np.testing.assert_allclose(file["data"], 2 * stored + (10 + 10j), atol=1e-3)
        assert list(file["data"].attrs["element_size_um"]) == [1, 1, 1]
    np.testing.assert_allclose(nibabel.load("b.nii").dataobj.get_unscaled(), stored, atol=1e-3)


def test_unsigned_bytes_that_are_declared_signed():
    signed = (BYTES[0].astype(int) - 128).astype("i1")
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("y", 24), file.createDimension("x", 28)
        file.createVariable("data", "u1", ("y", "x"), fill_value=signed.view("u1")[0, 0])[:] = signed.view(
            "u1"
        )
        file["data"]._Unsigned = "false"
    run("a.nc --sigma 0 -o b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), np.where(signed == signed[0, 0], np.nan, signed))


@pytest.mark.parametrize("more", ["", "--dtype float32", "-o b.zarr:data", "-o b.nc"])
@pytest.mark.parametrize(
    ("version", "dtype", "fill"),
    [(2, "u2", 0), (2, "f4", 0), (2, "f4", np.nan), (3, "u2", 0), (3, "f4", np.nan)],
)
def test_what_xarray_takes_for_missing_stays_missing(version, dtype, fill, more):
    field = xarray.Dataset({"data": (("y", "x"), np.where(np.tri(24, 28), np.nan, COUNTS[0] + 1.0))})
    field.to_zarr("a.zarr", zarr_format=version, encoding={"data": {"dtype": dtype, "_FillValue": fill}})
    run(f"a.zarr --sigma 0 -o b.zarr {more}")
    with (
        xarray.open_dataset("b.nc")
        if ".nc" in more
        else xarray.open_zarr("b.zarr", consolidated=False) as after
    ):
        np.testing.assert_array_equal(after["data"], field["data"])


@pytest.mark.parametrize(("text", "fill"), [("NaN", np.nan), ("-Infinity", -np.inf)])
def test_a_fill_value_as_netcdf_spells_it(text, fill):
    values = np.where(np.tri(24, 28), fill, NOISY[0])
    attributes = {"_FillValue": text, "_ARRAY_DIMENSIONS": ["y", "x"]}
    zarr.create_array("a.zarr", data=values, fill_value=fill, zarr_format=2, attributes=attributes)
    run("a.zarr --sigma 0 -o b.npy")
    np.testing.assert_array_equal(np.isnan(np.load("b.npy")), np.tri(24, 28))


def test_no_chunk_is_left_out_where_there_is_no_fill_value():
    values = np.where(np.arange(24)[:, None] < 12, 0, COUNTS[0])
    zarr.create_array("a.zarr", data=values, chunks=(12, 14), fill_value=None, zarr_format=2)
    run("a.zarr --sigma 0")
    assert json.loads(Path("a-denoised.zarr/.zarray").read_text())["fill_value"] is None
    assert len(list(Path("a-denoised.zarr").glob("[01].[01]"))) == 4


def write_ome_zarr(path, values, names, scale, shift=None, version="0.5"):
    kinds = {"t": {"type": "time", "unit": "second"}, "c": {"type": "channel"}}
    axes = [{"name": name} | kinds.get(name, {"type": "space", "unit": "nanometer"}) for name in names]
    steps = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": shift or [0] * len(names)},
    ]
    image = {"axes": axes}
    if version == "0.6":
        image = {
            "coordinateSystems": [{"name": "stage", "axes": axes[::-1]}, {"name": "physical", "axes": axes}]
        }
        steps = [
            {
                "type": "sequence",
                "transformations": steps,
                "input": {"path": "0"},
                "output": {"name": "physical"},
            }
        ]
    image["datasets"] = [{"path": "0", "coordinateTransformations": steps}]
    group = zarr.create_group(path, attributes={"ome": {"version": version, "multiscales": [image]}})
    group.create_array("0", data=values)
    return group


def test_ome_zarr_0_6_has_its_axes_in_a_coordinate_system():
    write_ome_zarr("a.ome.zarr", COUNTS, "cyx", [1, 200, 200], version="0.6")
    run("a.ome.zarr --sigma 0 -o b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as file:
        assert file.series[0].axes == "CYX" and 'PhysicalSizeX="0.2"' in file.ome_metadata


@pytest.mark.parametrize("version", ["0.5", "0.6"])
def test_labels_follow_a_new_voxel_size(version):
    write_ome_zarr("a.ome.zarr", COUNTS[None], "czyx", [1, 100, 100, 100], version=version).create_group(
        "labels"
    )
    write_ome_zarr(
        "a.ome.zarr/labels/cells", BYTES[:, ::2, ::2], "zyx", [100, 200, 200], [0, 50, 50], version
    )
    run("a.ome.zarr --sigma 0 --voxel-size 2 0.5 0.5 -o b.ome.zarr")
    for group, scale, shift in (
        ("", [1, 2, 0.5, 0.5], [0] * 4),
        ("labels/cells", [2, 1, 1], [0, 0.25, 0.25]),
    ):
        (image,) = zarr.open_group(f"b.ome.zarr/{group}", mode="r").attrs["ome"]["multiscales"]
        steps = image["datasets"][0]["coordinateTransformations"]
        first, second = steps[0].get("transformations", steps)
        assert (first["scale"], second["translation"]) == (pytest.approx(scale), pytest.approx(shift))
        assert image.get("coordinateSystems", [image])[-1]["axes"][-1]["unit"] == "micrometer"


def test_a_time_step_that_is_lost_is_named():
    write_ome_zarr("a.ome.zarr", COUNTS, "tyx", [30, 1, 1])
    tifffile.imwrite("a.tif", COUNTS, imagej=True, metadata={"axes": "TYX", "finterval": 30})
    for name in ("a.ome.zarr", "a.tif"):
        assert "its time step" in run(f"{name} --sigma 0 -o b.nii")["warnings"][0]


def write_placed(name, values, start, step):
    """A file whose header puts the `values` at `start`, `start + step` and so on along their last axis."""
    if name.endswith(".nii"):
        affine = np.diag([step, 2.0, 2, 1])
        affine[0, 3] = start
        nibabel.save(nibabel.Nifti1Image(values.T, affine), name)
    elif name.endswith(".mrc"):
        with mrcfile.new(name, values) as file:
            file.voxel_size, file.header.origin = (step, 2, 2), (start, 0, 0)
    elif name.endswith(".tif"):
        tifffile.imwrite(
            name, values, extratags=[(33550, "d", 3, (step, 2, 0)), (33922, "d", 6, (0, 0, 0, start, 9, 0))]
        )
    elif name.endswith(".fits"):
        fits.writeto(
            name, values, fits.Header({"CTYPE1": "RA---TAN", "CRVAL1": start, "CRPIX1": 1, "CDELT1": step})
        )
    elif name.endswith(".ome.zarr"):
        write_ome_zarr(name, values, "yx", [2, step], [0, start])
    else:
        field = xarray.Dataset(
            {"data": (("y", "x"), values)}, {"y": np.arange(24), "x": start + step * np.arange(28)}
        )
        field.to_netcdf(name) if name.endswith(".nc") else field.to_zarr(name)


@pytest.mark.parametrize("suffix", [".nii", ".mrc", ".tif", ".fits", ".ome.zarr", ".nc", ".zarr"])
def test_a_region_is_taken_where_its_header_puts_it_or_is_refused(suffix):
    inside, image = np.tri(24, 28, dtype="u2"), NOISY[0].astype("f4")
    write_placed(f"a{suffix}", image, 10, 2)
    write_placed(f"mirrored{suffix}", inside[:, ::-1].copy(), 64, -2)
    write_placed(f"moved{suffix}", inside, 16, 2)
    run(f"a{suffix} --roi mirrored{suffix} --sigma 20 -o b.npy")
    result = np.load("b.npy").T if suffix == ".nii" else np.load("b.npy")
    np.testing.assert_array_equal(result != image, inside)
    for option in ("--roi", "--mask", "--sigma", "--reference"):
        with pytest.raises(InputError, match=f"moved{suffix} lies elsewhere in space"):
            run(f"a{suffix} {option} moved{suffix}")


def test_a_full_run_directory_is_not_blamed_on_the_output(monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    np.save("a.npy", COUNTS)
    monkeypatch.setattr(np.lib.format, "write_array_header_1_0", fail)
    with pytest.raises(InputError, match=r"^cannot write run/.*No space left"):
        run("a.npy --axes ZYX")


def test_a_layer_that_was_painted_over_a_slice_is_the_region_of_a_volume():
    inside = np.tri(24, 28, dtype="u1")
    np.save("a.npy", NOISY)
    tifffile.imwrite("roi.tif", 255 * np.dstack([1 + 0 * inside] * 3 + [inside]), photometric="rgb")
    run("a.npy --axes ZYX --roi roi.tif --sigma 20")
    np.testing.assert_array_equal((np.load("a-denoised.npy") != NOISY).all(axis=0), inside)
