"""What the headers of TIFF, NIfTI, MRC and FITS files say of signs, axes, positions and levels."""

import gzip
import re
import struct
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from mpidict import InputError
from tests.array_files import CLEAN, COUNTS, NOISY, assert_denoised, here, run  # noqa: F401
from tests.volumes import error

GREY = {"photometric": "minisblack"}


@pytest.mark.parametrize(("flags", "shift"), [(0, 0), (1, -128)])
def test_imods_bytes_are_unsigned_unless_its_flag_says_otherwise(flags, shift):
    mrcfile.write("a.rec", (COUNTS.clip(0, 255).astype(int) + shift).astype("i1"))
    with open("a.rec", "r+b") as file:
        file.seek(152)
        file.write(struct.pack("<ii", 1146047817, flags))
    run("a.rec"), run("a.rec -o b.npy")
    assert error(np.load("b.npy"), CLEAN + shift) < 8
    assert mrcfile.read("a-denoised.rec").tobytes() == np.load("b.npy").tobytes()


def test_an_mrc_stack_goes_image_by_image_and_a_map_with_no_sampling_is_read():
    with mrcfile.new("stack.mrc", COUNTS) as stack, mrcfile.new("map.mrc", COUNTS) as volume:
        stack.set_image_stack()
        volume.voxel_size, volume.header.mz = 1.1, 0
    assert [len(run(name)["images"]) for name in ("stack.mrc", "map.mrc")] == [8, 1]
    Path("tilts.st.gz").write_bytes(gzip.compress(Path("map.mrc").read_bytes()))
    assert len(run("tilts.st.gz -o tilts.mrc")["images"]) == 8


def test_unsigned_64_bit_fits_keeps_its_small_values():
    fits.writeto("a.fits", COUNTS.astype("u8"))
    run("a.fits")
    assert_denoised(fits.getdata("a-denoised.fits"), np.uint64)


def test_imagejs_calibration_is_applied_and_kept():
    facts = {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("ct.tif", COUNTS + 32000, imagej=True, metadata=facts)
    run("ct.tif -o ct.nii"), run("ct.tif -o same.tif"), run("ct.tif -o floats.tif --dtype float32")
    assert error(nibabel.load("ct.nii").get_fdata().T, CLEAN - 768) < 8
    for name, shift, offset in (("same.tif", 32000, -32768), ("floats.tif", -768, None)):
        with tifffile.TiffFile(name) as file:
            assert error(file.asarray(), CLEAN + shift) < 8 and file.imagej_metadata.get("c0") == offset


def test_imagej_stacks_in_another_order_with_a_micro_sign_or_in_colour_are_written():
    text = "ImageJ=1.54f\nimages=16\nchannels=2\nslices=8\nhyperstack=true\norder=zct\nunit=µm\nspacing=2\n"
    tifffile.imwrite(
        "a.tif", np.vstack([COUNTS, COUNTS + 500]), description=text.encode("latin-1"), metadata=None, **GREY
    )
    run("a.tif")
    with tifffile.TiffFile("a-denoised.tif") as file:
        assert_denoised(file.asarray(), clean=np.stack([CLEAN, CLEAN + 500], axis=1))
        assert file.imagej_metadata["unit"] == r"\u00B5m"
    colour = np.stack([COUNTS.clip(0, 255).astype("u1")] * 3, axis=3)
    tifffile.imwrite("b.tif", colour, imagej=True, metadata={"axes": "ZYXS"})
    assert "ImageJ's metadata" in run("b.tif --dtype float32")["warnings"][-1]
    assert error(tifffile.imread("b-denoised.tif")[:, 0], CLEAN) < 9


def test_each_position_of_an_ome_file_keeps_its_axes_and_levels():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for shift, side in ((0, 0.2), (900, 0.5)):
            file.write(COUNTS + shift, subifds=1, metadata={"axes": "ZYX", "PhysicalSizeX": side}, **GREY)
            file.write(0 * COUNTS[:, ::2, ::2], subfiletype=1, **GREY)
    assert not run("a.ome.tif")["warnings"]
    with tifffile.TiffFile("a-denoised.ome.tif") as file:
        assert re.findall('PhysicalSizeX="(.*?)"', file.ome_metadata) == ["0.2", "0.5"]
        for series, shift in zip(file.series, (0, 900), strict=True):
            full, half = (level.asarray() for level in series.levels)
            assert_denoised(full, clean=CLEAN + shift)
            np.testing.assert_allclose(half, full.reshape(8, 12, 2, 14, 2).mean(axis=(2, 4)), atol=0.5)
    with pytest.raises(InputError, match="2 images"):
        run("a.ome.tif -o b.h5")
    assert "lower levels" in run("a.ome.tif:1 -o b.npy")["warnings"][0]
    assert_denoised(np.load("b.npy"), clean=CLEAN + 900)


def ome_xml(planes, order="XYZCT", uuid=""):
    namespace = re.search(r'xmlns="[^"]+"', tifffile.OmeXml().tostring())[0]
    sizes = 'SizeX="28" SizeY="24" SizeZ="8" SizeC="2" SizeT="1"'
    return (
        f'<?xml version="1.0"?><OME {namespace} {uuid}><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
        f'DimensionOrder="{order}" {sizes}><Channel ID="Channel:0:0"/><Channel ID="Channel:0:1"/>'
        f"{planes}</Pixels></Image></OME>"
    )


def test_planes_in_several_files_under_a_companion_become_one_file():
    planes = '<TiffData FirstC="{0}" IFD="0" PlaneCount="8">'
    planes += '<UUID FileName="c{0}.ome.tif">urn:uuid:{0}</UUID></TiffData>'
    Path("set.companion.ome").write_text(
        xml := ome_xml(planes.format(0) + planes.format(1), uuid='UUID="urn:uuid:9"')
    )
    for channel in (0, 1):
        stub = re.sub(
            "<Image.*</Image>", '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/>', xml
        )
        stub = stub.replace("urn:uuid:9", f"urn:uuid:{channel}", 1)
        tifffile.imwrite(
            f"c{channel}.ome.tif", COUNTS + 500 * channel, description=stub, metadata=None, ome=False, **GREY
        )
    run("c0.ome.tif -o out.ome.tif")
    Path("c1.ome.tif").unlink()
    with tifffile.TiffFile("out.ome.tif") as file:
        assert_denoised(file.asarray(), clean=np.stack([CLEAN, CLEAN + 500]))
    with pytest.raises(InputError, match=r"c1\.ome\.tif, which is not there"):
        run("c0.ome.tif")
    Path("set.companion.ome").unlink()
    with pytest.raises(InputError, match=r"set\.companion\.ome, which is not there; put that back"):
        run("c0.ome.tif -o alone.ome.tif")


def test_planes_that_are_stored_out_of_their_declared_order_come_back_in_it():
    """Micro-Manager writes such files."""
    planes = "".join(
        f'<TiffData IFD="{2 * z + c}" FirstC="{c}" FirstZ="{z}" PlaneCount="1"/>'
        for z in range(8)
        for c in (0, 1)
    )
    stored = np.stack([COUNTS, COUNTS + 500], axis=1).reshape(16, 24, 28)
    tifffile.imwrite("a.ome.tif", stored, description=ome_xml(planes), metadata=None, ome=False, **GREY)
    run("a.ome.tif")
    assert_denoised(tifffile.imread("a-denoised.ome.tif"), clean=np.stack([CLEAN, CLEAN + 500]))


@pytest.mark.parametrize("turn", [[[0, -1], [1, 1], [2, 1]], [[1, 1], [2, -1], [0, -1]]])
def test_a_nifti_mask_is_taken_where_it_lies_in_space(turn):
    inside, affine = (
        np.zeros(NOISY.T.shape, "u1"),
        np.array([[0, -2, 0, 9], [2, 0, 0, -7], [0, 0, 2, 3], [0, 0, 0, 1.0]]),
    )
    inside[2:18, 5:, :6] = 1
    nibabel.save(nibabel.Nifti1Image(NOISY.T, affine), "scan.nii")
    nibabel.save(nibabel.Nifti1Image(inside, affine).as_reoriented(turn), "roi.nii.gz")
    assert not run("scan.nii --roi roi.nii.gz --sigma 20")["warnings"]
    assert np.array_equal(nibabel.load("scan-denoised.nii").get_fdata() != NOISY.T, inside)
    nibabel.save(nibabel.Nifti1Image(inside, np.eye(4)), "elsewhere.nii")
    with pytest.raises(InputError, match=r"elsewhere\.nii lies elsewhere in space.*resample"):
        run("scan.nii --roi elsewhere.nii --sigma 20")


def test_arrays_saved_from_nibabels_are_not_transposed_where_the_sides_are_equal():
    clean, noisy, inside = CLEAN[:, :8, :8], NOISY[:, :8, :8], np.tri(8, dtype=bool)
    nibabel.save(nibabel.Nifti1Image(noisy, np.eye(4)), "scan.nii")
    np.save("roi.npy", inside)
    with h5py.File("clean.h5", "w") as file:
        file["clean"] = clean
    summary = run("scan.nii --roi roi.npy --reference clean.h5 --sigma 20")
    assert summary["psnr_input"] == pytest.approx(20 * np.log10(clean.max() / error(noisy, clean)))
    assert np.array_equal((nibabel.load("scan-denoised.nii").get_fdata() != noisy).any(axis=2), inside)
