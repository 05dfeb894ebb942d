"""PNG, JPEG and TIFF, checked against Pillow and against samples known beforehand."""

import struct
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from mpidict.errors import InputError
from mpidict.formats.arrays.files import read_pictures
from tests.array_files import run
from tests.formats.image_samples import (
    check_output,
    chunk,
    close,
    copy,
    noise,
    opened,
    pillow,
    png_by_hand,
    ramp,
    samples,
    save,
)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("bits", "colour_type", "channels"),
    [(bits, 0, 1) for bits in (1, 2, 4)]
    + [(bits, *kind) for bits in (8, 16) for kind in ((0, 1), (4, 2), (2, 3), (6, 4))],
)
def test_png_keeps_every_depth_and_colour_type(tmp_path, bits, colour_type, channels):
    values = noise((7, 11, channels), bits)
    (tmp_path / "in.png").write_bytes(png_by_hand(values, bits, colour_type))
    target = copy(tmp_path / "in.png", "out.png")
    assert target.read_bytes()[24:26] == bytes([bits, colour_type])
    for path in (tmp_path / "in.png", target):
        assert (opened(path).encoding.greatest, opened(path).has_alpha) == (2**bits - 1, channels in (2, 4))
        np.testing.assert_array_equal(samples(path), values, strict=True)
    np.testing.assert_array_equal(pillow(target), pillow(tmp_path / "in.png"))


@pytest.mark.parametrize(("bits", "key"), [(2, 1), (4, 9), (8, 217), (16, 55746)])
def test_png_transparent_grey_becomes_alpha(tmp_path, bits, key):
    values = noise((7, 11, 1), bits)
    values[0, :3] = key
    (tmp_path / "in.png").write_bytes(png_by_hand(values, bits, 0, chunk(b"tRNS", key.to_bytes(2))))
    np.testing.assert_array_equal(read_pictures(tmp_path / "in.png")[0], values)
    after, white = samples(copy(tmp_path / "in.png", "out.png")), 2 ** max(8, bits) - 1
    np.testing.assert_array_equal(after[..., 1], np.where(values[..., 0] == key, 0, white))
    assert close(after[..., :1] / white, values / (2**bits - 1), 1e-9)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("grey", [False, True])
def test_palette_comes_out_as_8_bit_colour_or_grey(tmp_path, suffix, grey):
    table = np.repeat(noise((16, 1)), 3, axis=1) if grey else noise((16, 3))
    indices = noise((7, 11), 4)
    image = Image.frombytes("P", (11, 7), indices.tobytes())
    image.putpalette(table.tobytes())
    image.save(tmp_path / f"in{suffix}")
    result = pillow(copy(tmp_path / f"in{suffix}", f"out{suffix}"))
    np.testing.assert_array_equal(result, table[indices][..., : 1 if grey else 3], strict=True)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy"])
def test_strips_join_without_seams(tmp_path, suffix):
    values = noise((800, 701, 4), 16)
    np.testing.assert_array_equal(samples(save(tmp_path / f"out{suffix}", values.astype("i4"))), values)


@pytest.mark.parametrize("bits", [1, 2, 4, 7, 10, 12, 14])
@pytest.mark.parametrize("channels", [1, 3])
def test_tiff_keeps_packed_depths(tmp_path, bits, channels):
    values = noise((7, 11, channels), bits)
    photometric = "rgb" if channels == 3 else "minisblack"
    tifffile.imwrite(tmp_path / "in.tif", values.squeeze(), bitspersample=bits, photometric=photometric)
    target = copy(tmp_path / "in.tif", "out.tif")
    assert opened(target).encoding.greatest == 2**bits - 1
    np.testing.assert_array_equal(samples(target), values, strict=True)
    if channels == 1 and bits in (1, 2, 4):
        np.testing.assert_array_equal(pillow(target, "L"), values * (255 // (2**bits - 1)))


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("planar", [False, True])
def test_tiff_keeps_sample_type_and_layout(tmp_path, dtype, planar):
    values = (noise((7, 11, 3), 7) - (0.0 if dtype[0] == "u" else 60.0)).astype(dtype)
    stored = np.moveaxis(values, 2, 0) if planar else values
    layout = "separate" if planar else "contig"
    tifffile.imwrite(
        tmp_path / "in.tif", stored, photometric="rgb", planarconfig=layout, byteorder=">", compression="lzw"
    )
    np.testing.assert_array_equal(samples(tmp_path / "in.tif"), values, strict=True)
    assert opened(tmp_path / "in.tif").encoding.greatest == (None if dtype[0] == "f" else np.iinfo(dtype).max)
    np.testing.assert_array_equal(tifffile.imread(copy(tmp_path / "in.tif", "out.tif")), stored, strict=True)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        ("1", "group4"),
        ("RGB", "jpeg"),
        ("YCbCr", "jpeg"),
        ("YCbCr", "raw"),
        ("CMYK", "packbits"),
        ("LA", "raw"),
    ],
)
def test_tiff_as_libtiff_writes_it(tmp_path, mode, compression):
    image = Image.fromarray(ramp()).convert(mode)
    image.save(tmp_path / "in.tif", compression=compression)
    result = pillow(copy(tmp_path / "in.tif", "out.tif"), "RGBA")
    assert close(result, np.array(image.convert("RGBA")), 8 if compression == "jpeg" else 0)


@pytest.mark.parametrize("values", [noise((7, 11)), noise((7, 11), 1).astype(bool)])
def test_min_is_white_is_read_as_shown_and_stored_as_found(tmp_path, values):
    tifffile.imwrite(tmp_path / "in.tif", values, photometric="miniswhite")
    np.testing.assert_array_equal(samples(tmp_path / "in.tif"), ~values[..., None])
    np.testing.assert_array_equal(tifffile.imread(copy(tmp_path / "in.tif", "out.tif")), values)
    for name in ("out.tif", "out.png"):
        np.testing.assert_array_equal(pillow(copy(tmp_path / "in.tif", name)), pillow(tmp_path / "in.tif"))


def test_tiff_pages_may_differ_and_thumbnails_are_not_pages(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = noise((7, 11, 3)), noise((5, 6), 16)
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        writer.write(first)
        writer.write(first[::2, ::2], subfiletype=1)
        writer.write(second)
    with warnings.catch_warnings(action="ignore"):
        run("in.tif --sigma 0 -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        for page, values in zip(file.pages, (first, second), strict=True):
            np.testing.assert_array_equal(page.asarray(), values, strict=True)
    with pytest.raises(InputError, match=r"cannot hold 2 images; use \.tif or \.zarr$"):
        check_output(tmp_path / "in.tif", "out.npy")


def test_imagej_stack_keeps_its_axes(tmp_path):
    values = noise((2, 3, 7, 11), 16)
    tifffile.imwrite(tmp_path / "in.tif", values, imagej=True, metadata={"axes": "TZYX", "unit": "um"})
    with tifffile.TiffFile(copy(tmp_path / "in.tif", "out.tif")) as file:
        assert (file.series[0].axes, file.imagej_metadata["unit"]) == ("TZYX", "um")
        np.testing.assert_array_equal(file.asarray(), values)
    np.testing.assert_array_equal(np.load(copy(tmp_path / "in.tif", "out.npy")), values)


def test_tiff_keeps_bands_alpha_and_georeferencing(tmp_path):
    values = noise((7, 11, 6), 16)
    tags = [
        (33550, 12, 3, (30.0, 30.0, 0.0)),
        (34737, 2, 0, " WGS 84|"),
        (42113, 2, 0, "0"),
        (315, 2, 0, "é".encode()),
    ]
    tifffile.imwrite(tmp_path / "in.tif", values, photometric="rgb", extrasamples=(0, 2, 0), extratags=tags)
    np.testing.assert_array_equal(read_pictures(tmp_path / "in.tif")[0], values[..., [0, 1, 2, 3, 5]])
    target = copy(tmp_path / "in.tif", "out.tif")
    assert b" WGS 84|\0" in target.read_bytes()
    with tifffile.TiffFile(target) as file:
        np.testing.assert_array_equal(file.asarray(), values)
        kept = [file.pages[0].tags.valueof(code) for code in (338, 33550, 42113, 315)]
    assert kept == [(0, 2, 0), (30, 30, 0), "0", "é"]


def test_premultiplied_alpha_stays_so_in_tiff_and_is_undone_for_png(tmp_path):
    values = np.tile(np.array([10, 20, 40, 51], np.uint8), (5, 6, 1))
    tifffile.imwrite(tmp_path / "in.tif", values, photometric="rgb", extrasamples=["assocalpha"])
    for name in ("out.tif", "out.png"):
        assert pillow(copy(tmp_path / "in.tif", name))[0, 0].tolist() == [50, 100, 200, 51]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("source", ["in.jpg", "in.png", "in.tif"])
def test_orientation_is_applied_and_kept(tmp_path, orientation, source):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(ramp()).save(tmp_path / source, exif=exif, quality=100, subsampling=0)
    Image.fromarray(ramp()).save(tmp_path / "shown.png", exif=exif)
    shown = pillow(tmp_path / "shown.png")
    assert close(samples(tmp_path / source), shown, 4)
    assert close(np.load(copy(tmp_path / source, "out.npy")), shown, 4)
    for name in ("out.jpg", "out.png"):
        with Image.open(copy(tmp_path / source, name)) as image:
            assert image.getexif().get(274, 1) == orientation
            assert close(np.array(image), ramp(), 8)
    with tifffile.TiffFile(copy(tmp_path / source, "out.tif")) as file:
        assert file.pages[0].tags.valueof(274, 1) == orientation
        assert close(file.asarray(), ramp(), 4)


@pytest.mark.parametrize("source", ["in.jpg", "in.png", "in.tif"])
@pytest.mark.parametrize("target", ["out.jpg", "out.png", "out.tif"])
def test_profile_and_resolution_cross_types(tmp_path, source, target):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(ramp()).save(tmp_path / source, icc_profile=profile, dpi=(300, 150))
    with Image.open(copy(tmp_path / source, target)) as image:
        assert image.info["icc_profile"] == profile
        assert [float(value) for value in image.info["dpi"]] == pytest.approx([300, 150], abs=0.02)


def test_png_keeps_colour_chunks_and_does_not_apply_them(tmp_path):
    kept = {
        b"gAMA": (100_000).to_bytes(4),
        b"sRGB": b"\1",
        b"cHRM": struct.pack(">8I", *range(30_000, 30_008)),
    }
    info = PngImagePlugin.PngInfo()
    for kind, body in kept.items():
        info.add(kind, body)
    Image.fromarray(ramp()).save(tmp_path / "in.png", pnginfo=info)
    target = copy(tmp_path / "in.png", "out.png")
    assert all(chunk(kind, body) in target.read_bytes() for kind, body in kept.items())
    np.testing.assert_array_equal(pillow(target), ramp())


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_keeps_its_mode_and_exif(tmp_path, mode):
    exif = Image.Exif()
    exif[306] = "2020:01:02 03:04:05"
    Image.fromarray(ramp()).convert(mode).save(tmp_path / "in.jpg", exif=exif, progressive=True)
    with Image.open(copy(tmp_path / "in.jpg", "out.JPEG")) as image:
        assert (image.mode, image.getexif()[306]) == (mode, exif[306])
    assert close(pillow(tmp_path / "out.JPEG"), pillow(tmp_path / "in.jpg"), 6)


@pytest.mark.parametrize(("bits", "lossless"), [(12, False), (12, True), (16, True)])
def test_deep_jpeg_is_read_in_its_own_units(tmp_path, bits, lossless):
    values = ramp()[..., 2].astype(np.uint16) << (bits - 8)
    data = imagecodecs.jpeg8_encode(values, level=100, bitspersample=bits, lossless=lossless)
    (tmp_path / "in.jpg").write_bytes(data)
    assert opened(tmp_path / "in.jpg").encoding.greatest == 2**bits - 1
    assert close(samples(tmp_path / "in.jpg")[..., 0], values, 0 if lossless else 4)
    assert close(pillow(copy(tmp_path / "in.jpg", "out.jpg")), ramp()[..., 2:], 3)
    (tmp_path / "in.jpg").write_bytes(data[:-40])
    with pytest.raises(InputError, match="truncated"):
        opened(tmp_path / "in.jpg")
