"""The script that wrote `commit-9d86bd5/`, with the code of that commit. Never write those files again.

It was copied into that checkout, and run there as `python -m tests.compatibility.make_array_files`. It adds what the
first release lacked: volumes, the formats of arrays, models of the noise, and pursuit. All inputs are synthetic.
"""

import json
import lzma
import os
import pickle
import shutil
import tempfile
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image
from scipy.ndimage import gaussian_filter

import mpidict
from tests.compatibility import observing
from tests.compatibility.make_files import estimators, keep
from tests.restarting import contents, invoke

KEPT = Path(__file__).with_name("commit-9d86bd5")
_QUICK = "--quality fast --patch-size 4 --atoms 16 --train-patches 0"


def _in_a_later_pass(values):
    return values.get("sweep", {}).get("pass", 0) > 0


def _after_one(name):
    return lambda values: values.get(name) == [[0, 1]] and _in_a_later_pass(values)


# Each name has a command, and a test of the checkpoint's values that says where to stop it.
RUNS = {
    "hdf5": (f"denoise long.h5 {_QUICK}", _after_one("tiles_done")),
    "hdf5-linked": (f"denoise master.h5 {_QUICK} -o linked.npy", _in_a_later_pass),
    "netcdf-float": (f"denoise packed.nc {_QUICK} --dtype float32", _in_a_later_pass),
    "nifti": (f"denoise scan.nii.gz {_QUICK}", _after_one("pages_done")),
    "fits": (f"denoise cube.fits {_QUICK} --train-patches 2048", lambda values: values["learner_steps"] > 1),
    "imagej": (f"denoise calibrated.tif {_QUICK}", _after_one("pages_done")),
    "ome-positions": (f"denoise positions.ome.tif {_QUICK} -o positions.tif", _after_one("pages_done")),
    "mrc-stack": (f"denoise stack.mrc {_QUICK}", _in_a_later_pass),
    "slices": (f"denoise slices --axes ZYX {_QUICK} --mask holes.npy", _in_a_later_pass),
    "added-noise": (f"denoise volume.npy --axes ZYX {_QUICK} --add-noise 30", _in_a_later_pass),
    "photons": (f"denoise photons.npy {_QUICK}", _in_a_later_pass),
    "correlated": (f"denoise grain.png {_QUICK} --dtype float32", _in_a_later_pass),
    "nonzeros": (
        "learn samples.npy --nonzeros 2 --atoms 12 --epochs 2 --batch-size 64 -o model.h5",
        lambda values: values["learner_steps"] >= 3,
    ),
}


def read_output(path):
    """The numbers in a command's output, as the format's own library gives them."""
    name = path.name
    if path.is_dir():
        return np.array([Image.open(file) for file in sorted(path.iterdir())])
    if path.suffix in (".h5", ".nc"):
        with h5py.File(path) as file:
            return file["dictionary" if name == "model.h5" else "data"][()]
    if name.endswith(".nii.gz"):
        return nibabel.load(path).get_fdata()
    readers = {".fits": fits.getdata, ".mrc": mrcfile.read, ".npy": np.load}
    return readers[path.suffix](path) if path.suffix in readers else tifffile.imread(path, is_ome=False)


def write_inputs():
    random = np.random.default_rng(0)

    def scene(*shape):
        return 500 + 200 * np.sin(np.indices(shape)[-1] / 3) * np.cos(np.indices(shape)[-2] / 5)

    def noisy(*shape):
        return np.rint(random.normal(scene(*shape), 30)).astype("u2")

    with h5py.File("long.h5", "w") as file, h5py.File("frames.h5", "w") as frames:
        file["data"], frames["data"] = (noisy(4, 4, 1030) // 4).astype("u1"), noisy(5, 12, 12)
    with h5py.File("master.h5", "w") as file:
        file["data"] = h5py.ExternalLink("frames.h5", "/data")
    with h5py.File("packed.nc", "w") as file:
        file["data"] = np.where(np.eye(20, dtype=bool), 0, noisy(20, 20))
        file["data"].attrs.update(scale_factor=[0.02], add_offset=[200.0], _FillValue=np.uint16([0]))
    scan = nibabel.Nifti1Image(noisy(2, 1, 6, 10, 8).T / 50, np.diag([4.0, 1, 1, 1]), dtype=np.int16)
    nibabel.save(scan, "scan.nii.gz")
    fits.writeto("cube.fits", noisy(6, 12, 12))
    calibration = {"axes": "TZYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("calibrated.tif", noisy(2, 5, 12, 12) + 32000, imagej=True, metadata=calibration)
    with tifffile.TiffWriter("positions.ome.tif") as writer:
        for _ in range(2):
            writer.write(noisy(2, 12, 12), metadata={"axes": "ZYX"})
    with mrcfile.new("stack.mrc", noisy(5, 12, 12).astype("f4")) as file:
        file.set_image_stack()
    Path("slices").mkdir()
    for number, plane in enumerate(noisy(5, 12, 12)):
        Image.fromarray(plane).save(f"slices/{number}.png")
    np.save("holes.npy", np.eye(12, dtype=bool))
    np.save("volume.npy", scene(5, 12, 12).astype("f4"))
    np.save("photons.npy", random.poisson(np.geomspace(3, 200, 64) * np.ones((64, 1))).astype("u2"))
    grain = gaussian_filter(random.normal(0, 40, (96, 96)), 0.8)
    Image.fromarray(np.rint(128 + grain).astype("u1")).save("grain.png")
    np.save("samples.npy", random.normal(size=(256, 6)).astype("f4"))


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
    output = Path(os.path.commonpath(summary["outputs"]))
    np.savez_compressed(target / "output.npz", values=read_output(output))
    return {"command": command.split(), "output": str(output), "summary": summary}


def write_pickles():
    kinds = ("learning", "novelty-distributed", "novelty-online-l1", "biclustering", "d4l", "linear")
    chosen = {name: pair for name, pair in estimators(None).items() if name in kinds}
    chosen["pursuit"] = (mpidict.DictionaryLearning(6, n_nonzero_coefs=2, max_iter=2), "signals")
    found = {}
    for name, (estimator, data) in chosen.items():
        estimator.fit(*observing.dataset(data)[:2])
        (KEPT / f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        found[name] = {"data": data, "answers": observing.answers(estimator, data)}
    return found


def main():
    (KEPT / "inputs").mkdir(parents=True)
    os.chdir(KEPT / "inputs")
    write_inputs()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(shutil.copytree(KEPT / "inputs", Path(scratch, "work")))
        runs = {name: write_run(name) for name in RUNS}
        os.chdir(KEPT)
    commands = observing.command_line()["argument 1"]["choices"]
    lines = {" ".join(command): observing.command_line(*command) for command in [(), *zip(commands)]}
    interface = {"python": observing.python_interface(), "commands": lines}
    answers = {"runs": runs, "pickles": write_pickles(), "interface": interface}
    (KEPT / "answers.json.xz").write_bytes(lzma.compress(json.dumps(answers).encode()))


if __name__ == "__main__":
    main()
