"""Image files, checked against Pillow (libtiff, and its own PNG decoder) and samples known beforehand."""

import os
import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from mpidict.errors import InputError
from mpidict.formats.images import (
    check_output,
    find_images,
    page_from_array,
    read_mask,
    read_pages,
    write_pages,
)

pytestmark = pytest.mark.filterwarnings("error")


def noise(shape, bits=8):
    return np.random.default_rng(0).integers(0, 2**bits, shape).astype(np.uint8 if bits <= 8 else np.uint16)


def ramp(height=24, width=40):
    """Smooth enough to survive JPEG, and different under every flip and turn."""
    rows, columns = np.mgrid[:height, :width]
    return np.dstack([5 * rows, 4 * columns, 2 * rows + 3 * columns]).astype(np.uint8)


def copy(source, name):
    pages = read_pages(source)
    target = source.with_name(name)
    write_pages(target, [page.pixels.astype(np.float32) for page in pages], pages)
    return target


def save(path, array):
    write_pages(path, [page_from_array(array).pixels.astype(np.float64)], [page_from_array(array)])
    return path


def samples(page):
    return page.pixels if page.alpha is None else np.dstack([page.pixels, page.alpha])


def pillow(path, mode=None):
    with Image.open(path) as image:
        image = ImageOps.exif_transpose(image)
        return np.atleast_3d(np.array(image.convert(mode) if mode else image))


def close(first, second, tolerance):
    return first.shape == second.shape and np.abs(first.astype(float) - second).max() <= tolerance


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png_by_hand(values, bits, colour_type, extra=b"", size=None):
    lines = b""
    for row in values.reshape(len(values), -1):
        text = "".join(f"{value:0{bits}b}" for value in row)
        text += "0" * (-len(text) % 8)
        lines += b"\0" + int(text, 2).to_bytes(len(text) // 8)
    header = chunk(b"IHDR", struct.pack(">IIBB3x", *(size or values.shape[1::-1]), bits, colour_type))
    return b"\x89PNG\r\n\x1a\n" + header + extra + chunk(b"IDAT", zlib.compress(lines)) + chunk(b"IEND", b"")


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
        (page,) = read_pages(path)
        assert (page.peak, page.alpha is not None) == (2**bits - 1, channels in (2, 4))
        np.testing.assert_array_equal(samples(page), values, strict=True)
    np.testing.assert_array_equal(pillow(target), pillow(tmp_path / "in.png"))


@pytest.mark.parametrize(("bits", "key"), [(2, 1), (4, 9), (8, 217), (16, 55746)])
def test_png_transparent_grey_becomes_alpha(tmp_path, bits, key):
    values = noise((7, 11, 1), bits)
    values[0, :3] = key
    (tmp_path / "in.png").write_bytes(png_by_hand(values, bits, 0, chunk(b"tRNS", key.to_bytes(2))))
    (page,) = read_pages(tmp_path / "in.png")
    np.testing.assert_array_equal(page.pixels, values)
    (after,) = read_pages(copy(tmp_path / "in.png", "out.png"))
    np.testing.assert_array_equal(after.alpha, np.where(values[..., 0] == key, 0, after.peak))
    assert close(after.pixels / after.peak, values / page.peak, 1e-9)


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
    values = noise((300, 701, 4), 16)
    (page,) = read_pages(save(tmp_path / f"out{suffix}", values))
    np.testing.assert_array_equal(samples(page), values)


@pytest.mark.parametrize("bits", [1, 2, 4, 7, 10, 12, 14])
@pytest.mark.parametrize("channels", [1, 3])
def test_tiff_keeps_packed_depths(tmp_path, bits, channels):
    values = noise((7, 11, channels), bits)
    photometric = "rgb" if channels == 3 else "minisblack"
    tifffile.imwrite(tmp_path / "in.tif", values.squeeze(), bitspersample=bits, photometric=photometric)
    target = copy(tmp_path / "in.tif", "out.tif")
    (page,) = read_pages(target)
    assert page.peak == 2**bits - 1
    np.testing.assert_array_equal(page.pixels, values, strict=True)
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
    (page,) = read_pages(tmp_path / "in.tif")
    np.testing.assert_array_equal(page.pixels, values, strict=True)
    assert page.peak == (None if dtype[0] == "f" else np.iinfo(dtype).max)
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
    (page,) = read_pages(tmp_path / "in.tif")
    np.testing.assert_array_equal(
        page.pixels, pillow(tmp_path / "in.tif") != 0 if page.peak == 1 else ~values[..., None]
    )
    np.testing.assert_array_equal(tifffile.imread(copy(tmp_path / "in.tif", "out.tif")), values)
    for name in ("out.tif", "out.png"):
        np.testing.assert_array_equal(pillow(copy(tmp_path / "in.tif", name)), pillow(tmp_path / "in.tif"))


def test_tiff_pages_may_differ_and_thumbnails_are_not_pages(tmp_path):
    first, second = noise((7, 11, 3)), noise((5, 6), 16)
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        writer.write(first)
        writer.write(first[::2, ::2], subfiletype=1)
        writer.write(second)
    with tifffile.TiffFile(copy(tmp_path / "in.tif", "out.tif")) as file:
        for page, values in zip(file.pages, (first, second), strict=True):
            np.testing.assert_array_equal(page.asarray(), values, strict=True)
    with pytest.raises(InputError, match=r"different sizes or types; use \.tif$"):
        check_output(tmp_path / "out.npy", read_pages(tmp_path / "in.tif"))


def test_imagej_stack_keeps_its_axes_and_stacks_in_npy(tmp_path):
    values = noise((2, 3, 7, 11), 16)
    tifffile.imwrite(tmp_path / "in.tif", values, imagej=True, metadata={"axes": "TZYX", "unit": "um"})
    with tifffile.TiffFile(copy(tmp_path / "in.tif", "out.tif")) as file:
        assert (file.series[0].axes, file.imagej_metadata["unit"]) == ("TZYX", "um")
        np.testing.assert_array_equal(file.asarray(), values)
    np.testing.assert_array_equal(np.load(copy(tmp_path / "in.tif", "out.npy")), values.reshape(6, 7, 11))


def test_tiff_keeps_bands_alpha_and_georeferencing(tmp_path):
    values = noise((7, 11, 6), 16)
    tags = [
        (33550, 12, 3, (30.0, 30.0, 0.0)),
        (34737, 2, 0, " WGS 84|"),
        (42113, 2, 0, "0"),
        (315, 2, 0, "é".encode()),
    ]
    tifffile.imwrite(tmp_path / "in.tif", values, photometric="rgb", extrasamples=(0, 2, 0), extratags=tags)
    (page,) = read_pages(tmp_path / "in.tif")
    assert page.pixels.shape == (7, 11, 5)
    np.testing.assert_array_equal(page.alpha, values[..., 4])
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
    assert close(read_pages(tmp_path / source)[0].pixels, shown, 4)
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
    (page,) = read_pages(tmp_path / "in.jpg")
    assert page.peak == 2**bits - 1
    assert close(page.pixels[..., 0], values, 0 if lossless else 4)
    assert close(pillow(copy(tmp_path / "in.jpg", "out.jpg")), ramp()[..., 2:], 3)
    (tmp_path / "in.jpg").write_bytes(data[:-40])
    with pytest.raises(InputError, match="truncated"):
        read_pages(tmp_path / "in.jpg")


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.data(), st.sampled_from(["?", "u1", "i1", ">u2", "i2", "u4", ">i4", "i8", "f2", ">f4", "f8"]))
def test_any_real_array_round_trips(tmp_path_factory, data, dtype):
    shape = data.draw(st.tuples(st.integers(1, 5), st.integers(1, 5)))
    shape += data.draw(st.sampled_from([(), (1,), (2,), (3,), (4,)]))
    elements = {"allow_nan": False, "allow_infinity": False}
    if dtype == "i8":
        elements |= {"min_value": -(2**53), "max_value": 2**53}
    values = data.draw(arrays.arrays(dtype, shape, elements=elements))
    folder = tmp_path_factory.getbasetemp()
    np.save(folder / "in.npy", np.asfortranarray(values))
    (page,) = read_pages(folder / "in.npy")
    assert page.pixels.dtype.isnative
    for name in ("out.npy", "out.tif"):
        write_pages(folder / name, [page.pixels.astype(np.float64)], [page])
    native = values.astype(values.dtype.newbyteorder("="))
    np.testing.assert_array_equal(np.load(folder / "out.npy"), native, strict=True)
    np.testing.assert_array_equal(samples(read_pages(folder / "out.tif")[0]), np.atleast_3d(values))


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "u8"])
def test_integers_are_rounded_and_clipped_and_alpha_is_exact(tmp_path, dtype):
    limits = np.iinfo(dtype)
    page = page_from_array(np.full((1, 4, 2), limits.max - 1, dtype))
    pixels = np.array([-1e30, 1.4, 1.6, 1e30], np.float32).reshape(1, 4, 1)
    write_pages(tmp_path / "out.npy", [pixels], [page])
    grey, alpha = np.load(tmp_path / "out.npy")[0].T.tolist()
    assert grey == [limits.min, 1, 2, pytest.approx(limits.max, rel=1e-15)]
    assert alpha == [limits.max - 1] * 4


@pytest.mark.parametrize(
    ("dtype", "gain", "offset", "peak"),
    [
        ("f4", 1 / 255, 0, 65535),
        ("f8", 1, 0, 255),
        ("f4", 40, -3000, 65535),
        ("f4", 1e-9, 0, 65535),
        ("u2", 257, 0, 65535),
        ("i8", 1, 0, 255),
        ("i4", 257, 0, 65535),
        ("i2", 10, -1000, 65535),
    ],
)
def test_other_types_fill_the_range_of_png_and_jpeg(tmp_path, dtype, gain, offset, peak):
    picture = np.tile(np.arange(256.0), (8, 1))[..., None]
    values = (picture * gain + offset).astype(dtype)
    assert close(pillow(save(tmp_path / "out.png", values)), picture * peak / 255, 1)
    assert close(pillow(save(tmp_path / "out.jpg", values)), picture, 2)


def test_overshoot_does_not_change_the_scale_of_float_data(tmp_path):
    values = np.full((20, 20, 2), 0.2, np.float32)
    values[0, :2, 0] = -0.7, 1.9
    (page,) = read_pages(save(tmp_path / "out.png", values))
    assert page.pixels[0, :3, 0].tolist() == [0, 65535, 13107]
    assert (page.alpha == 13107).all()


def test_van_hateren_keeps_every_column(tmp_path):
    values = noise((1024, 1536, 1), 16)
    values[0, :2, 0] = 0x4D4D, 42  # a TIFF signature, by chance
    values.astype(">u2").tofile(tmp_path / "in.iml")
    np.testing.assert_array_equal(read_pages(tmp_path / "in.iml")[0].pixels, values, strict=True)
    assert copy(tmp_path / "in.iml", "out.imc").read_bytes() == (tmp_path / "in.iml").read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
@pytest.mark.parametrize("name", ["lie.png", "lie.tif", "lie.iml", "no extension"])
def test_content_decides_the_reader(tmp_path, suffix, name):
    path = save(tmp_path / f"true{suffix}", ramp()).rename(tmp_path / name)
    assert close(read_pages(path)[0].pixels, ramp(), 6)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
def test_truncation_anywhere_is_refused_quietly(tmp_path, suffix, capfd, caplog):
    path = tmp_path / f"cut{suffix}"
    pages = [page_from_array(noise((9, 11, 3)))] * (3 if suffix == ".tif" else 1)
    write_pages(path, [page.pixels for page in pages], pages)
    data = path.read_bytes()
    for length in range(9, len(data) - 2, 13):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=rf"cut\{suffix}: .*truncated"):
            read_pages(path)
    assert (capfd.readouterr().err, caplog.text) == ("", "")


def test_harmless_damage_is_read_quietly(tmp_path, capfd, caplog):
    extra = chunk(b"iCCP", b"x\0\0rubbish") + chunk(b"eXIf", b"II*\0\xff\xff") + chunk(b"pHYs", bytes(9))
    (tmp_path / "in.png").write_bytes(png_by_hand(ramp(), 8, 2, extra))
    np.testing.assert_array_equal(pillow(copy(tmp_path / "in.png", "out.png")), ramp())
    assert (capfd.readouterr().err, caplog.text) == ("", "")


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("a.png", lambda path: None, "No such file"),
        ("a.png", Path.mkdir, "folder"),
        ("a.png", os.mkfifo, "not a regular file"),
        ("a.png", Path.touch, "empty"),
        ("a.png", lambda path: path.write_text("<html>"), "not a PNG, JPEG"),
        ("a.iml", lambda path: path.write_bytes(bytes(100)), "truncated"),
        ("a.npy", lambda path: np.save(path, np.array([[{}]])), "real numbers"),
        ("a.npy", lambda path: np.save(path, np.ones((2, 2), complex)), "real numbers"),
        ("a.npy", lambda path: np.save(path, np.ones((3, 8, 8))), r"shape is \(3, 8, 8\)"),
        ("a.npy", lambda path: np.save(path, np.ones((0, 8))), r"shape is \(0, 8\)"),
        ("a.npy", lambda path: np.save(path, [[1, np.inf]]), "non-finite.*1 of 2"),
        ("a.tif", lambda path: tifffile.imwrite(path, np.ones((2, 2), "c8")), "real numbers"),
        ("a.tif", lambda path: tifffile.imwrite(path, ramp(), photometric="cielab"), "CIELAB"),
        ("a.png", lambda path: path.write_bytes(imagecodecs.apng_encode(noise((2, 8, 8, 3)))), "animated"),
    ],
)
def test_bad_input_names_the_file_and_the_cause(tmp_path, name, make, cause):
    make(tmp_path / name)
    with pytest.raises(InputError, match=f"^cannot read .*{name}: .*{cause}"):
        read_pages(tmp_path / name)


def test_nan_is_let_through_on_request(tmp_path):
    np.save(tmp_path / "a.npy", [[1, np.nan]])
    assert np.isnan(read_pages(tmp_path / "a.npy", allow_nan=True)[0].pixels).sum() == 1


def test_huge_images_are_refused_from_their_headers(tmp_path):
    (tmp_path / "a.png").write_bytes(png_by_hand(noise((1, 1)), 8, 0, size=(20_000, 10_001)))
    data = bytearray(save(tmp_path / "a.jpg", ramp()).read_bytes())
    struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 20_000, 10_001)
    (tmp_path / "a.jpg").write_bytes(data)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (20_000, 10_001)}
        np.lib.format.write_array_header_1_0(file, header)
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for _ in range(2):  # each page alone is within the limit
            writer.write(
                iter([b"?"]), shape=(10_000, 10_001), dtype="u1", compression="zlib", rowsperstrip=10_000
            )
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"200,020,000 pixels.*limit is 200,000,000"):
            read_pages(path)


@pytest.mark.parametrize(
    ("name", "channels", "pages", "message"),
    [
        ("a.gif", 3, 1, r"\.gif is not a known image type; use \.png, \.jpg, \.tif or \.npy"),
        ("a", 3, 1, "no extension"),
        ("a.jpg", 4, 1, r"alpha channel; use \.png, \.tif or \.npy"),
        ("a.png", 1, 2, r"2 pages; use \.tif or \.npy"),
        ("a.jpg", 1, 2, "2 pages"),
        ("a.iml", 1, 1, "1536×1024"),
    ],
)
def test_lossy_choices_of_output_are_refused(name, channels, pages, message):
    with pytest.raises(InputError, match=message):
        check_output(Path(name), [page_from_array(noise((4, 5, channels)))] * pages)


def test_cmyk_is_not_passed_off_as_rgba(tmp_path):
    Image.fromarray(ramp()).convert("CMYK").save(tmp_path / "in.tif")
    with pytest.raises(InputError, match="cannot hold CMYK"):
        copy(tmp_path / "in.tif", "out.png")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = save(tmp_path / "out.png", ramp())
    with pytest.raises(ValueError, match="NaN"):
        write_pages(path, [np.full(ramp().shape, np.nan)], read_pages(path))
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(pillow(path), ramp())


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy"])
def test_writing_makes_no_copy_of_the_image(tmp_path, suffix):
    page = page_from_array(np.zeros((1500, 1500, 3), np.uint16))
    pixels = page.pixels.astype(np.float32)
    tracemalloc.start()
    write_pages(tmp_path / f"out{suffix}", [pixels], [page])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < page.pixels.nbytes / 2


def test_find_images(tmp_path):
    for name in ("b.PNG", "a.tiff", "c.iml", "._a.png", "notes.txt", "Thumbs.db"):
        (tmp_path / name).touch()
    (tmp_path / "folder.png").mkdir()
    (tmp_path / "folder.png" / "d.png").touch()
    assert [path.name for path in find_images(tmp_path)] == ["a.tiff", "b.PNG", "c.iml"]
    with pytest.raises(InputError, match="missing: No such"):
        find_images(tmp_path / "missing")


def test_masks_as_people_draw_them(tmp_path):
    mask = np.zeros((20, 30), bool)
    mask[3:9, 5:18] = True
    white = mask * np.uint8(255)
    files = {
        "bool.npy": mask,
        "bilevel.png": mask,
        "ones.png": mask.astype(np.uint8),
        "red.png": np.dstack([white, 0 * white, 0 * white]),
        "layer.png": np.dstack([np.full_like(white, 255), white]),
        "lossy.jpg": white,
    }
    for name, values in files.items():
        np.testing.assert_array_equal(read_mask(save(tmp_path / name, values), (20, 30)), mask, strict=True)
    with pytest.raises(InputError, match="is 30×20 pixels, and the image 20×30"):
        read_mask(tmp_path / "red.png", (30, 20))


def test_import_loads_no_image_library():
    code = "import sys, mpidict.formats.images; print({'PIL', 'tifffile', 'imagecodecs'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.skipif("MPIDICT_DATA" not in os.environ, reason="MPIDICT_DATA is not set")
@pytest.mark.parametrize("pattern", ["png/*.png", "tiff/*.tif", "exif/*.jpg"])
def test_public_sample_files_read_and_round_trip(tmp_path, pattern):
    paths = sorted(Path(os.environ["MPIDICT_DATA"], "formats").glob(pattern))
    assert paths
    for path in paths:
        pages, target = read_pages(path), tmp_path / path.name
        write_pages(target, [page.pixels.astype(np.float32) for page in pages], pages)
        for before, after in zip(pages, read_pages(target), strict=True):
            assert (before.peak, before.pixels.dtype) == (after.peak, after.pixels.dtype)
            error = np.abs(samples(before).astype(np.float32) - samples(after)).mean()
            assert error < 2 if path.suffix == ".jpg" else error == 0, path
        for file in (path, target):
            if pages[0].peak is not None and pages[0].peak <= 255:
                mode = ("L", "LA", "RGB", "RGBA")[samples(pages[0]).shape[2] - 1]
                ours = samples(read_pages(file)[0]) * np.uint8(255 / pages[0].peak)
                assert np.array_equal(ours, pillow(file, mode)), file
            elif path.suffix == ".tif":
                decoded = np.atleast_3d(imagecodecs.tiff_decode(file.read_bytes()))
                assert np.array_equal(pages[0].pixels, decoded), file
            else:  # Pillow keeps the high byte of 16-bit colour
                ours, theirs = samples(pages[0]), pillow(file)
                ours = ours if theirs.itemsize > 1 else ours >> 8
                assert np.array_equal(ours, theirs[..., -ours.shape[2] :]), file
