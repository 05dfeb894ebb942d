"""The options of the denoise command that say what the noise is and where, and what files declare about it."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from mpidict import InputError
from mpidict.tasks.denoise import report
from mpidict.tasks.denoise.blocks import tiling
from tests.launching import summary_of
from tests.restarting import invoke
from tests.scenes import smooth_field
from tests.volumes import error, phantom

QUICK = "--quality fast --train-patches 0 --atoms 64 --patch-size 5 --run-dir run"
CLEAN, NOISY = phantom((12, 36, 40))
BALL = np.linalg.norm(np.indices(CLEAN.shape).T - [6, 18, 20], axis=-1).T < 14
draw_report = report.draw_report


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "draw_report", lambda path, *_: path.touch())


def run(line):
    status, summary = invoke(["denoise", *f"{line} {QUICK} --overwrite".split()])
    assert status == 0
    return summary


def save_scan(name, volume, voxel=(1, 1, 1)):
    nibabel.save(nibabel.Nifti1Image(volume.T.astype("f4"), np.diag([*voxel[::-1], 1.0])), name)


def load_scan(name):
    return nibabel.load(name).get_fdata().T


def test_a_brain_mask_is_for_roi_and_a_warning_says_so():
    save_scan("scan.nii", NOISY), save_scan("brain.nii.gz", BALL)
    assert "--roi" in run("scan.nii --mask brain.nii.gz")["warnings"][0]
    assert not run("scan.nii --roi brain.nii.gz --save-sigma sigma.nii")["warnings"]
    result, sigma = load_scan("scan-denoised.nii"), load_scan("sigma.nii")
    np.testing.assert_array_equal(result[~BALL], NOISY.astype("f4")[~BALL])
    assert error(result[BALL], CLEAN[BALL]) < 7
    assert sigma == pytest.approx(20 * BALL, rel=0.1)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_saved_map_is_the_true_one_and_can_be_given_back(channels):
    clean = np.dstack([phantom((160, 160), seed=n)[0] for n in range(channels)]).squeeze()
    levels = (np.geomspace(6, 24, 160) * np.ones(clean.T.shape)).T
    noisy = clean + levels * np.random.default_rng(9).standard_normal(clean.shape)
    tifffile.imwrite("in.tif", noisy.astype("f4"), photometric="rgb" if channels == 3 else None)
    assert "with place" in run("in.tif -o first.tif --save-sigma sigma.tif")["noise"]
    assert error(tifffile.imread("sigma.tif") / levels, 1) < 0.1
    summary = run("in.tif -o second.tif --sigma sigma.tif --save-sigma again.npy")
    first, second = (error(tifffile.imread(f"{name}.tif"), clean) for name in ("first", "second"))
    assert not summary["sigma_estimated"] and second == pytest.approx(first, rel=0.1)
    np.testing.assert_allclose(np.load("again.npy"), tifffile.imread("sigma.tif"), rtol=1e-5)


def test_each_image_of_a_folder_takes_the_region_of_its_own_name():
    Path("in").mkdir(), Path("regions").mkdir()
    for name, inside in (("a", BALL[6]), ("b", ~BALL[6])):
        Image.fromarray(NOISY[0].clip(0, 255).astype("u1")).save(f"in/{name}.png")
        Image.fromarray(inside).save(f"regions/{name}.tif")
    run("in -o out --sigma 20 --roi regions --save-sigma maps")
    assert np.array_equal(tifffile.imread("maps/a.tif"), 20 * BALL[6])
    assert np.array_equal(tifffile.imread("maps/b.tif"), 20 * ~BALL[6])


def test_a_folder_of_companions_is_matched_by_name_however_many_it_holds():
    for folder in ("in", "clean", "masks"):
        Path(folder).mkdir()
    for name, plane in (("a", 0), ("b", 11)):
        tifffile.imwrite(f"in/{name}.tif", NOISY[plane]), tifffile.imwrite(f"clean/{name}.tif", CLEAN[plane])
    scores = [
        run(f"in/b.tif --sigma 20 --reference {clean}")["psnr_input"] for clean in ("clean", "clean/b.tif")
    ]
    assert scores[0] == scores[1]
    Image.fromarray(BALL[6]).save("masks/a.png")
    for option in ("--mask", "--roi", "--sigma"):
        with pytest.raises(InputError, match=f"{option} is a folder, and must hold exactly one file named b"):
            run(f"in -o out {option} masks")
    run("in/b.tif --sigma 20 --roi masks")
    assert np.array_equal(tifffile.imread("b-denoised.tif") != NOISY[11], BALL[6])


def test_a_noise_scan_serves_and_the_report_is_drawn(monkeypatch):
    monkeypatch.setattr(report, "draw_report", draw_report)
    noise, other = (15 * smooth_field(CLEAN.shape, np.random.default_rng(seed), (0, 0, 1)) for seed in (1, 2))
    save_scan("scan.nii", CLEAN + noise), save_scan("noise.nii", other), save_scan("clean.nii", CLEAN)
    summary = run("scan.nii --noise-from noise.nii --reference clean.nii")
    assert summary["noise"].startswith("correlated") and summary["sigma"] == pytest.approx(15, rel=0.1)
    assert summary["psnr_output"] > summary["psnr_input"] + 6
    assert np.array(Image.open("run/report.png")).std() > 20


def test_thick_slices_along_the_first_axis_of_a_scan_are_its_depth():
    save_scan("axial.nii", NOISY, (5, 1, 1)), save_scan("sagittal.nii", np.moveaxis(NOISY, 0, 2), (1, 1, 5))
    run("axial.nii"), run("sagittal.nii")
    np.testing.assert_array_equal(
        np.moveaxis(load_scan("sagittal-denoised.nii"), 2, 0), load_scan("axial-denoised.nii")
    )


def raw_frame(shape):
    colours = np.tile([[1.0, 2.5], [2.5, 0.6]], (shape[0], shape[1]))[: shape[0], : shape[1]]
    clean = 2 * phantom(shape)[0] * colours
    return clean, np.rint(clean + 12 * np.random.default_rng(1).standard_normal(shape)).astype("u2")


def test_a_declared_mosaic_is_denoised_by_colour_across_tiles_and_resumes(monkeypatch):
    monkeypatch.setattr(tiling, "TILE", 50)
    clean, noisy = raw_frame((91, 99))
    noisy[20:24] = 65535
    fits.writeto("raw.fits", noisy, fits.Header({"BAYERPAT": "GRBG"}))
    assert run("raw.fits -o whole.fits")["sigma"] == pytest.approx(12, rel=0.15)
    result, valid = fits.getdata("whole.fits"), noisy < 65535
    assert error(result[valid], clean[valid]) < 8 and (result[~valid] == 65535).all()
    line = ["denoise", "raw.fits", "-o", "resumed.fits", *QUICK.split(), "--run-dir", "other"]
    for _ in range(5):
        assert invoke(line, stop=True)[0]
    assert invoke(line)[0] == 0
    np.testing.assert_array_equal(fits.getdata("resumed.fits"), result)


def test_two_ranks_give_what_one_does():
    save_scan("scan.nii", np.where(BALL, NOISY, -1)), save_scan("sigma.nii", CLEAN / 8)
    line = "scan.nii --sigma sigma.nii --nodata -1 --save-sigma used.h5"
    run(f"{line} -o one.nii")
    summary_of("denoise", *f"{line} -o two.nii {QUICK} --overwrite --replicas 2".split(), ranks=2)
    assert (load_scan("one.nii")[~BALL] == -1).all() and error(load_scan("one.nii")[BALL], CLEAN[BALL]) < 8
    np.testing.assert_allclose(load_scan("two.nii"), load_scan("one.nii"), atol=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scan.nii --roi short.nii", r"region of interest short.nii must have.*got \(39, 36, 12\)"),
        ("scan.nii --sigma short.nii", "map of sigma short.nii must have"),
        ("scan.nii --roi zero.nii", "zero everywhere"),
        ("scan.nii --sigma negative.nii", "negative"),
        ("scan.nii --save-sigma scan-denoised.nii", "a file of its own"),
        ("scan.nii --noise-from scan.nii --sigma 3", "each say what the noise is"),
        ("plane.npy --roi short.npy", r"region of interest.*got \(36, 39\)"),
        ("plane.npy --sigma short.npy", "map of sigma.*36, 39"),
        ("plane.npy --save-sigma sigma.png", r"\.tif or \.npy"),
        ("single.npy --save-sigma sigma.png", r"\.tif or \.npy"),
        ("plane.fits --save-sigma sigma.jpg", r"\.tif or \.npy"),
        ("gaps.npy --mask outside.npy --roi inside.npy -o out.png", "cannot hold the NaN"),
    ],
)
def test_what_does_not_fit_is_refused_before_any_computing(line, message):
    for name, volume in {
        "scan": NOISY,
        "short": CLEAN[..., 1:],
        "zero": 0 * CLEAN,
        "negative": -CLEAN,
    }.items():
        save_scan(f"{name}.nii", volume)
    np.save("plane.npy", NOISY[0]), np.save("short.npy", CLEAN[0, :, 1:])
    np.save("single.npy", NOISY[0].astype("f4")), fits.writeto("plane.fits", NOISY[0])
    np.save("gaps.npy", np.where(BALL[6], NOISY[0], np.nan))
    np.save("inside.npy", BALL[6].astype("u1")), np.save("outside.npy", (~BALL[6]).astype("u1"))
    with pytest.raises(InputError, match=message):
        run(line)
    assert not list(Path().glob("run/**/*.h5"))
