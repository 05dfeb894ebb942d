"""The script that wrote `commit-d252ac4/`, with the code of that commit. Never write those files again.

It was copied into that checkout, and run there as `python -m tests.compatibility.make_series_files`. It adds what the
earlier releases lacked: series, Zarr stores, regions, maps of the noise, shards and centred models. It also has the
inputs that this commit read in a way that depended on the output's name. All inputs are synthetic.
"""

import json
import lzma
import os
import pickle
import shutil
import tempfile
from pathlib import Path

import h5py
import nibabel
import numpy as np
import tifffile
import zarr
from PIL import Image

import mpidict
from tests.compatibility import observing
from tests.compatibility.make_files import estimators, keep
from tests.restarting import contents, invoke

KEPT = Path(__file__).with_name("commit-d252ac4")
_SMALL = "--quality fast --atoms 16 --train-patches 0"
_QUICK = f"{_SMALL} --patch-size 4"
_NOVELTY = "novelty stream.jsonl --label-column topic --block-size 16 -o scores.csv"


def _in_a_later_pass(values):
    return values.get("sweep", {}).get("pass", 0) > 0


def _after_one(name):
    return lambda values: values.get(name) == [[0, 1]] and _in_a_later_pass(values)


# Each name has a command, and a test of the checkpoint's values that says where to stop it.
RUNS = {
    "learning": (
        f"denoise grey.png {_QUICK} --train-patches 2048 -o out.png",
        lambda v: v["learner_steps"] > 1,
    ),
    "two-tiles": (f"denoise strip.npy {_QUICK} --sigma 30 -o out.npy", _after_one("tiles_done")),
    "folder": (f"denoise pictures {_QUICK} -o out", _after_one("pages_done")),
    "plain-pages": (f"denoise pages.tif {_QUICK} -o out.tif", _after_one("pages_done")),
    "stack": (f"denoise stack.tif {_QUICK} -o out.tif", _in_a_later_pass),
    "stack-as-pages": (f"denoise stack.tif {_SMALL} --patch-size 12 -o out.tif", _after_one("pages_done")),
    "picture-as-array": (f"denoise colour.tif {_QUICK} -o out.h5", _in_a_later_pass),
    "lookup-table": (f"denoise green.tif {_QUICK} -o out.tif", _in_a_later_pass),
    "still": (f"denoise still.npy --axes TYX --time joint {_SMALL} -o out.npy", _in_a_later_pass),
    "moving": (f"denoise moving.npy --axes TYX --time joint {_QUICK} -o out.npy", _in_a_later_pass),
    "zarr": (f"denoise volume.zarr {_QUICK} -o out.zarr", _in_a_later_pass),
    "thick-slices": (f"denoise scan.nii {_QUICK} --noise rician --roi roi.nii -o out.nii", _in_a_later_pass),
    "sigma-map": (f"denoise photons.npy {_QUICK} --save-sigma sigma.npy -o out.npy", _in_a_later_pass),
    "learn": (
        "learn shards --nonzeros 2 --center --atoms 12 --epochs 2 --batch-size 64 -o model.h5",
        lambda values: values["learner_steps"] >= 3,
    ),
    "encode": ("encode dictionary.h5 many.npy --agents 16 --solver admm -o codes.npz", lambda values: True),
    "novelty": (_NOVELTY, lambda values: values["blocks_seen"] >= 2 and values.get("mid_block")),
    "bicluster": ("bicluster genes.csv --label-column kind -o clusters.csv", lambda values: True),
    "classify": ("classify table.csv --atoms 8 --rounds 50 -o model.h5", lambda v: v["rounds_done"] >= 30),
}


def read_output(path):
    """The contents of one of a command's outputs, as the format's own library gives them."""
    if path.name == "out.h5":
        with h5py.File(path) as file:
            return observing.as_json(file["data"][()])
    readers = {".png": Image.open, ".zarr": zarr.load, ".nii": lambda path: nibabel.load(path).get_fdata()}
    if path.suffix in readers:
        return observing.as_json(np.asarray(readers[path.suffix](str(path))))
    return observing.output(path)


def write_inputs():
    random = np.random.default_rng(0)

    def scene(*shape, speed=0):
        places = np.indices(shape)
        return 120 + 60 * np.sin((places[-1] + speed * places[0]) / 3) * np.cos(places[-2] / 5)

    def noisy(*shape, speed=0):
        return np.rint(random.normal(scene(*shape, speed=speed), 12)).clip(0, 255).astype("u1")

    Image.fromarray(noisy(24, 24)).save("grey.png")
    np.save("strip.npy", noisy(4, 1030))
    Path("pictures").mkdir()
    for name in "ab":
        Image.fromarray(np.dstack([noisy(16, 16) for _ in range(3)])).save(f"pictures/{name}.png")
    tifffile.imwrite("pages.tif", noisy(2, 16, 16), metadata=None)
    tifffile.imwrite("stack.tif", noisy(5, 16, 16), imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite("colour.tif", np.dstack([noisy(16, 16) for _ in range(3)]), metadata=None)
    table = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite("green.tif", noisy(16, 16), photometric="palette", colormap=table, imagej=True)
    still = noisy(24, 20, 20)
    still[10:12, 8:11, 8:11] = 255
    np.save("still.npy", still)
    np.save("moving.npy", noisy(8, 20, 20, speed=2))
    zarr.create_array("volume.zarr", data=noisy(5, 12, 12), dimension_names=list("zyx"))
    affine, roi = np.diag([4.0, 1, 1, 1]), np.ones((8, 12, 12), "u1")
    roi[:, :3] = 0
    nibabel.save(nibabel.Nifti1Image(noisy(8, 12, 12), affine), "scan.nii")
    nibabel.save(nibabel.Nifti1Image(roi, affine), "roi.nii")
    np.save("photons.npy", random.poisson(np.geomspace(3, 200, 48) * np.ones((48, 1))).astype("u2"))
    Path("shards").mkdir()
    for number in range(2):
        np.save(f"shards/{number}.npy", random.normal(1, 1, (128, 6)).astype("f4"))
    many = np.zeros((1200, 8), "i1")  # enough for several steps, and so few codes that the files are small
    many[::12] = random.integers(-9, 9, (100, 8))
    np.save("many.npy", many)
    for name in ("dictionary.h5", "stream.jsonl", "genes.csv", "table.csv"):
        shutil.copy(observing.KEPT / "inputs" / name, name)


def write_run(name):
    command, far_enough = RUNS[name]
    arguments, target = [*command.split(), "--quiet"], KEPT / "runs" / name
    while True:
        status, summary = invoke(arguments, stop=True)
        assert status == 75, f"{name} finished before it could be stopped"
        if far_enough(contents((run := Path(summary["run_dir"])) / "checkpoint.h5")[0]):
            break
    keep(run, "checkpoint.h5", target / "stopped")
    summary = invoke(arguments)[1]
    keep(run, "result.h5", target / "finished")
    outputs = {path: read_output(Path(path)) for path in summary["outputs"]}
    return {"command": command.split(), "outputs": outputs, "summary": summary}


def write_estimators():
    kinds = ("learning", "novelty-distributed", "novelty-batch-l1", "biclustering", "d4l", "linear")
    chosen = {name: pair for name, pair in estimators(None).items() if name in kinds}
    chosen["centred"] = (mpidict.DictionaryLearning(6, n_nonzero_coefs=2, center=True, max_iter=2), "signals")
    found = {}
    for name, (estimator, data) in chosen.items():
        estimator.fit(*observing.dataset(data)[:2])
        if hasattr(estimator, "save"):
            estimator.save(path := KEPT / f"{name}.h5")
            found[path.name] = {"data": data, "answers": observing.answers(mpidict.load(path), data)}
        (path := KEPT / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        found[path.name] = {"data": data, "answers": observing.answers(estimator, data)}
    return found


def write_noise_estimates():
    """Each is pickled, and its answer is the image that it was made from, denoised with it."""
    found = {}
    for kind, image in (("white", np.array(Image.open("grey.png"))), ("poisson", np.load("photons.npy"))):
        estimate = mpidict.estimate_noise(image, noise=kind)
        (KEPT / f"noise-{kind}.pickle").write_bytes(pickle.dumps(estimate))
        denoised = mpidict.denoise(image.astype("f4"), noise=estimate, quality="fast")
        found[kind] = observing.as_json({"sigma": estimate.sigma, "image": image, "denoised": denoised})
    return found


def main():
    (KEPT / "inputs").mkdir(parents=True)
    os.chdir(KEPT / "inputs")
    write_inputs()
    answers = {"runs": {}, "estimators": write_estimators(), "noise": write_noise_estimates()}
    for name in RUNS:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(shutil.copytree(KEPT / "inputs", Path(scratch, "work")))
            answers["runs"][name] = write_run(name)
            os.chdir(KEPT)
    commands = observing.command_line()["argument 1"]["choices"]
    lines = {" ".join(command): observing.command_line(*command) for command in [(), *zip(commands)]}
    answers["interface"] = {"python": observing.python_interface(), "commands": lines}
    (KEPT / "answers.json.xz").write_bytes(lzma.compress(json.dumps(answers).encode()))


if __name__ == "__main__":
    main()
