"""Arrays, changes of type, bad input, masks and folders, and the public sample files."""

import os
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image

from mpidict.errors import InputError
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.files import find_images, open_arrays, read_pictures, write_array
from mpidict.formats.arrays.pictures.sources import as_mask
from mpidict.formats.arrays.source import Location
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
    for name in ("out.npy", "out.tif"):
        copy(folder / "in.npy", name)
    native = values.astype(values.dtype.newbyteorder("="))
    np.testing.assert_array_equal(np.load(folder / "out.npy"), native, strict=True)
    np.testing.assert_array_equal(samples(folder / "out.tif"), np.atleast_3d(values))


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i8", "u8"])
def test_integers_are_rounded_and_clipped(dtype):
    found = Encoding(np.dtype(dtype)).encode(np.array([-1e30, 1.4, 1.6, 1e30], np.float32))
    assert found.tolist() == [np.iinfo(dtype).min, 1, 2, np.iinfo(dtype).max]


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
    found = samples(save(tmp_path / "out.png", values))
    assert found[0, :3, 0].tolist() == [0, 65535, 13107]
    assert (found[..., 1] == 13107).all()


def test_van_hateren_keeps_every_column(tmp_path):
    values = noise((1024, 1536, 1), 16)
    values[0, :2, 0] = 0x4D4D, 42  # a TIFF signature, by chance
    values.astype(">u2").tofile(tmp_path / "in.iml")
    np.testing.assert_array_equal(samples(tmp_path / "in.iml"), values, strict=True)
    assert copy(tmp_path / "in.iml", "out.imc").read_bytes() == (tmp_path / "in.iml").read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
@pytest.mark.parametrize("name", ["lie.png", "lie.tif", "lie.iml", "no extension"])
def test_content_decides_the_reader(tmp_path, suffix, name):
    path = save(tmp_path / f"true{suffix}", ramp()).rename(tmp_path / name)
    assert close(samples(path), ramp(), 6)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
def test_truncation_anywhere_is_refused_quietly(tmp_path, suffix, capfd, caplog):
    tifffile.imwrite(tmp_path / "in.tif", noise((3 if suffix == ".tif" else 1, 9, 11, 3)), metadata=None)
    path = copy(tmp_path / "in.tif", f"cut{suffix}")
    data = path.read_bytes()
    for length in range(9, len(data) - 2, 13):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=rf"cut\{suffix}.*truncated"):
            open_arrays(Location(path))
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
        ("a.npy", lambda path: np.save(path, np.array([[{}]])), "pickled"),
        ("a.npy", lambda path: np.save(path, np.ones((2, 2), complex)), "not pictures"),
        ("a.npy", lambda path: np.save(path, np.ones((3, 8, 8))), r"shape \(3, 8, 8\)"),
        ("a.npy", lambda path: np.save(path, np.ones((0, 8))), r"shape is \(0, 8\)"),
        ("a.npy", lambda path: np.save(path, [[1, np.inf]]), "non-finite.*1 of 2"),
        ("a.tif", lambda path: tifffile.imwrite(path, np.ones((2, 2), "c8")), "real numbers"),
        ("a.tif", lambda path: tifffile.imwrite(path, ramp(), photometric="cielab"), "CIELAB"),
        ("a.png", lambda path: path.write_bytes(imagecodecs.apng_encode(noise((2, 8, 8, 3)))), "animated"),
    ],
)
def test_bad_input_names_the_file_and_the_cause(tmp_path, name, make, cause):
    make(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_pictures(tmp_path / name)


def test_pictures_beyond_the_limit_are_refused_from_their_headers(tmp_path):
    (tmp_path / "a.png").write_bytes(png_by_hand(noise((1, 1)), 8, 0, size=(20_000, 10_001)))
    data = bytearray(save(tmp_path / "a.jpg", ramp()).read_bytes())
    struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 20_000, 10_001)
    (tmp_path / "a.jpg").write_bytes(data)
    options = {"compression": "zlib", "rowsperstrip": 20_000}
    tifffile.imwrite(tmp_path / "a.tif", iter([b"?"]), shape=(20_000, 10_001), dtype="u1", **options)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"200,020,000 pixels.*limit is 200,000,000"):
            opened(path)


@pytest.mark.parametrize(
    ("name", "channels", "pages", "message"),
    [
        ("a.gif", 3, 1, r"\.gif is not a known type; use \.png, \.jpg, \.tif, \.npy, \.h5"),
        ("a", 3, 1, "no extension"),
        ("a.jpg", 4, 1, r"alpha channel; use \.png, \.tif, \.npy"),
        ("a.png", 1, 2, r"2 pages; use \.tif, \.npy"),
        ("a.jpg", 1, 2, "2 pages"),
        ("a.iml", 1, 1, "1536×1024"),
    ],
)
def test_lossy_choices_of_output_are_refused(tmp_path, name, channels, pages, message):
    pictures = [Image.fromarray(noise((4, 5, channels)).squeeze())] * pages
    pictures[0].save(tmp_path / "in.tif", save_all=True, append_images=pictures[1:])
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / "in.tif", name)


def test_cmyk_is_not_passed_off_as_rgba(tmp_path):
    Image.fromarray(ramp()).convert("CMYK").save(tmp_path / "in.tif")
    with pytest.raises(InputError, match="cannot hold CMYK"):
        copy(tmp_path / "in.tif", "out.png")


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_writing_makes_no_copy_in_floats(tmp_path, suffix):
    source = opened(save(tmp_path / "in.npy", np.zeros((2500, 2500, 3), np.int16)))
    tracemalloc.start()
    write_array(source, tmp_path / f"out{suffix}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * source.nbytes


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
        found = as_mask(opened(save(tmp_path / name, values)))
        np.testing.assert_array_equal(found.read(found.whole), mask, strict=True)


def test_import_loads_no_image_library():
    code = "import sys, mpidict.formats.arrays.files; print({'PIL', 'tifffile', 'imagecodecs'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("pattern", ["png/*.png", "tiff/*.tif", "exif/*.jpg"])
def test_public_sample_files_read_and_round_trip(data_dir, tmp_path, pattern):
    paths = sorted((data_dir / "formats").glob(pattern))
    assert paths
    for path in paths:
        source, target = opened(path), tmp_path / path.name
        write_array(source, target)
        assert opened(target).encoding == source.encoding
        error = np.abs(samples(path).astype(np.float32) - samples(target)).mean()
        assert error < 2 if path.suffix == ".jpg" else error == 0, path
        peak, channels = source.encoding.greatest, source.lengths("C")[0]
        for file in (path, target):
            ours = samples(file).reshape(-1, *source.lengths("YXC"))[0]
            if peak is not None and peak <= 255:
                mode = ("L", "LA", "RGB", "RGBA")[channels - 1]
                assert np.array_equal(ours * np.uint8(255 / peak), pillow(file, mode)), file
            elif path.suffix == ".tif":
                assert np.array_equal(ours, np.atleast_3d(imagecodecs.tiff_decode(file.read_bytes()))), file
            else:  # Pillow keeps the high byte of 16-bit colour
                theirs = pillow(file)
                assert np.array_equal(ours if theirs.itemsize > 1 else ours >> 8, theirs[..., -channels:]), (
                    file
                )
