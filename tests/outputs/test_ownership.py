"""What a command may replace, and who may read what it writes."""

import json
import os
import shutil
import stat
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr

import mpidict
from mpidict import InputError
from mpidict.cli import session
from mpidict.store.claims import Claim
from mpidict.tasks.denoise.files import output as writer
from tests import launching
from tests.outputs.histories import read, write
from tests.restarting import invoke

IMAGE = np.random.default_rng(0).integers(1, 100, (16, 16), np.uint8)
SAMPLES = np.random.default_rng(1).normal(size=(40, 4)).astype("f4")
PLACES = ["out.npy", "out.h5", "out.h5:g/clean", "out.zarr", "out.zarr:g/clean"]
COMMANDS = {
    "out.png": "denoise a.npy --sigma 0",
    "model.h5": "learn x.npy --atoms 4 --nonzeros 1 --epochs 1",
    "model.safetensors": "learn x.npy --atoms 4 --nonzeros 1 --epochs 1",
    "codes.npz": "encode atoms.npy x.npy --nonzeros 1",
    "clusters.csv": "bicluster x.npy --atoms 2 --clusters 2 --epochs 2",
    "linear.h5": "classify table.csv --method linear --rounds 2",
    "labels.csv": "predict fitted.h5 x.npy",
    "scores.csv": "novelty news.jsonl --block-size 4 --method online-l1",
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    monkeypatch.setattr("mpidict.store.claims.PATIENCE", 0.1)
    np.save("a.npy", IMAGE), np.save("b.npy", IMAGE + 1), np.save("x.npy", SAMPLES)
    np.save("atoms.npy", np.eye(4, dtype="f4"))
    umask = os.umask(0o002)
    yield
    os.umask(umask)


def denoise(line, **options):
    return invoke(f"denoise {line} --sigma 0 --threads 1".split(), **options)[1]


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def meanwhile(monkeypatch, module, name, event):
    """Have the `event` happen once, just before that function of the `module` is called."""
    real = getattr(module, name)

    def once(*arguments):
        monkeypatch.setattr(module, name, real)
        event()
        return real(*arguments)

    monkeypatch.setattr(module, name, once)


@pytest.mark.parametrize("output", COMMANDS)
def test_every_command_replaces_its_own_output_and_nothing_else(output):
    labels = SAMPLES[:, 0] > 0
    np.savetxt("table.csv", np.c_[SAMPLES, labels], "%g", ",", header="a,b,c,d,label", comments="")
    mpidict.RegularizedDiffusion(rounds=1).fit(SAMPLES, labels).save("fitted.h5")
    Path("news.jsonl").write_text('{"text": "wheat prices"}\n{"text": "comet tail"}\n' * 4)
    line, path = f"{COMMANDS[output]} -o {output}".split(), Path(output)
    path.write_text("mine")
    with pytest.raises(InputError, match=f"{output} exists.*--overwrite"):
        invoke(line)
    assert path.read_text() == "mine" and not list(Path().glob("**/checkpoint.h5"))
    path.unlink()
    assert invoke(line)[0] == 0 and mode(path) == 0o664
    path.chmod(0o640)
    assert invoke([*line, *["--seed", 1] * (line[0] != "predict")])[0] == 0 and mode(path) == 0o640
    with path.open("ab") as file:
        file.write(b"mine")
    with pytest.raises(InputError, match=f"{output} has changed since.*--overwrite"):
        invoke(line)
    assert invoke([*line, "--overwrite"])[0] == 0 and mode(path) == 0o640
    assert not path.read_bytes().endswith(b"mine") and not list(Path().glob(".*"))


@pytest.mark.parametrize("place", PLACES)
def test_an_output_follows_its_input_and_yields_to_no_other(place):
    denoise(f"a.npy -o {place}")
    with pytest.raises(InputError, match="is the result of another input"):
        denoise(f"b.npy -o {place}")
    np.save("a.npy", IMAGE + 2)
    denoise(f"a.npy -o {place}")
    np.testing.assert_array_equal(read(place), IMAGE + 2)
    write(place, IMAGE + 3)
    with pytest.raises(InputError, match="has changed since"):
        denoise(f"a.npy -o {place}")
    np.testing.assert_array_equal(read(place), IMAGE + 3)
    denoise(f"b.npy -o {place} --overwrite")
    np.testing.assert_array_equal(read(place), IMAGE + 1)


@pytest.mark.parametrize("limit", [0, 2**24])
def test_an_edit_that_keeps_the_size_and_the_time_is_seen(monkeypatch, limit):
    monkeypatch.setattr("mpidict.outputs.ownership._LARGE", limit)
    denoise("a.npy -o out.npy")
    status = os.stat("out.npy")
    denoise("a.npy -o out.npy")
    assert os.stat("out.npy").st_ino == status.st_ino, "a finished run writes nothing"
    np.save("out.npy", IMAGE + 1), os.utime("out.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(InputError, match="has changed since"):
        denoise("a.npy -o out.npy")


@pytest.mark.parametrize("output", ["out.h5", "out.ome.zarr"])
def test_labels_that_were_drawn_into_an_output_survive_the_same_command(output):
    denoise(f"a.npy -o {output}")
    write(f"{output}:labels", IMAGE)
    with pytest.raises(InputError, match="has changed since"):
        denoise(f"a.npy -o {output}")
    np.testing.assert_array_equal(read(f"{output}:labels"), IMAGE)


@pytest.mark.parametrize("options", ["", "--overwrite"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_of_other_arrays_is_only_added_to(options, version):
    zarr.open_group("project.zarr", zarr_format=version).create_array("day1/raw", data=IMAGE + 1)
    with pytest.raises(InputError, match=r"project\.zarr:NAME"):
        denoise(f"a.npy -o project.zarr {options}")
    assert not list(Path().glob("**/checkpoint.h5"))
    denoise(f"a.npy -o project.zarr:day1/clean {options}")
    np.testing.assert_equal(
        [read(f"project.zarr:day1/{name}") for name in ("raw", "clean")], [IMAGE + 1, IMAGE]
    )


def test_a_store_that_lost_a_chunk_is_written_again():
    denoise("a.npy -o out.zarr")
    Path("out.zarr/c/0/0").unlink()
    denoise("a.npy -o out.zarr")
    np.testing.assert_array_equal(read("out.zarr"), IMAGE)


def test_an_array_behind_a_link_is_part_of_the_input():
    zarr.create_group("view.zarr")
    array = zarr.create_array("elsewhere.zarr", data=IMAGE)
    Path("view.zarr/image").symlink_to(Path("elsewhere.zarr").resolve())
    for values in (IMAGE, IMAGE + 100):
        array[...] = values
        denoise("view.zarr -o out.zarr")
        np.testing.assert_array_equal(read("out.zarr:image"), values)


def test_the_list_of_top_samples_names_the_shards_as_they_are_now():
    Path("shards").mkdir()
    np.save("shards/1.npy", SAMPLES)
    for name in ("1.npy", "0.npy"):
        next(Path("shards").iterdir()).rename(f"shards/{name}")
        invoke(["encode", "atoms.npy", "shards", "--nonzeros", "1", "--top", "2"])
        assert np.load("shards-codes-top2.npz")["shards"].tolist() == [name]


def test_a_project_that_was_copied_elsewhere_knows_its_outputs(tmp_path_factory, monkeypatch):
    denoise("a.npy -o out.npy")
    monkeypatch.chdir(
        shutil.copytree(".", tmp_path_factory.mktemp("copy") / "project", copy_function=shutil.copy)
    )
    assert denoise("a.npy -o out.npy")["resumed"]
    assert not denoise("a.npy -o out.npy --seed 1")["resumed"]


def test_a_run_that_was_stopped_after_overwrite_may_replace_only_what_was_there():
    for is_edited in (False, True):
        Path("out.npy").write_text("mine")
        assert not denoise("a.npy -o out.npy --overwrite", stop=True)["finished"]
        if is_edited:
            Path("out.npy").write_text("mine again")
            with pytest.raises(InputError, match="--overwrite"):
                denoise("a.npy -o out.npy")
        else:
            assert denoise("a.npy -o out.npy")["resumed"]


@pytest.mark.parametrize("name", ["report.png", "summary.json"])
def test_a_users_file_in_the_run_directory_is_kept(name):
    Path(name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} exists"):
        denoise("a.npy --run-dir .")
    assert Path(name).read_text() == "mine"


@pytest.mark.parametrize("output", ["out.npy", "out.h5"])
def test_a_run_of_an_earlier_release_knows_its_output_until_that_changes(output):
    receipt = Path(denoise(f"a.npy -o {output}")["run_dir"], ".delivered.json")
    for is_edited in (False, True):
        receipt.write_text(json.dumps({str(Path(output).resolve()): [0, 0]}))
        if is_edited:
            os.utime(receipt, (0, 0)), write(output, IMAGE + 1)
            with pytest.raises(InputError, match="--overwrite"):
                denoise(f"a.npy -o {output}")
        else:
            assert denoise(f"a.npy -o {output}")["resumed"]
    np.testing.assert_array_equal(read(output), IMAGE + 1)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("module", "name"), [(session, "run"), (writer, "_write_boxes")])
def test_what_the_user_writes_during_the_run_is_kept(monkeypatch, place, module, name):
    meanwhile(monkeypatch, module, name, lambda: write(place, IMAGE + 1))
    with pytest.raises(InputError, match="--overwrite"):
        denoise(f"a.npy -o {place}")
    np.testing.assert_array_equal(read(place), IMAGE + 1)
    assert denoise("a.npy -o elsewhere.npy")["resumed"]


@pytest.mark.parametrize(("module", "name"), [(session, "run"), (writer, "_write_boxes")])
def test_an_input_that_changes_during_the_run_leaves_no_trace(monkeypatch, module, name):
    np.save("a.npy", volume := np.stack([IMAGE] * 3))
    meanwhile(monkeypatch, module, name, lambda: np.save("a.npy", volume + 100))
    with pytest.raises(InputError, match=r"a\.npy changed while the run was using it"):
        denoise("a.npy --axes ZYX -o out.npy")
    assert not Path("out.npy").exists()
    np.save("a.npy", volume)
    denoise("a.npy --axes ZYX -o out.npy")
    np.testing.assert_array_equal(read("out.npy"), volume)


@pytest.mark.parametrize("store", ["all.h5", "all.zarr"])
@pytest.mark.parametrize("exists", [False, True])
def test_jobs_add_different_parts_at_once_but_not_the_same(monkeypatch, store, exists):
    def other_jobs():
        for output in (store, f"{store}:g/a"):
            with pytest.raises(InputError, match=f"{output} is in use by another job"):
                denoise(f"b.npy -o {output} --overwrite")
        denoise(f"b.npy -o {store}:g/b")

    if exists:
        write(f"{store}:mine", IMAGE + 2)
    meanwhile(monkeypatch, writer, "_write_boxes", other_jobs)
    denoise(f"a.npy -o {store}:g/a")
    found = [read(f"{store}:{name}") for name in ("g/a", "g/b", "mine")]
    np.testing.assert_equal(found, [IMAGE, IMAGE + 1, IMAGE + 2 if exists else None])
    assert denoise(f"a.npy -o {store}:g/a")["resumed"]


def test_a_job_that_was_taken_for_dead_publishes_nothing(monkeypatch):
    meanwhile(monkeypatch, writer, "_write_boxes", lambda: next(Path().glob(".*mpidict-lock")).unlink())
    with pytest.raises(InputError, match=r"another job has taken over out\.zarr"):
        denoise("a.npy -o out.zarr")
    assert not Path("out.zarr").exists()
    with Claim(Path(), ["out.zarr"], "it"):
        assert denoise("a.npy -o other.zarr")["resumed"]


def test_a_private_file_stays_private_when_it_is_added_to_or_copied(monkeypatch):
    def check_unfinished_copies():
        copies = [path for path in Path().rglob("*patients*") if len(path.parts) > 1 and path.is_file()]
        assert copies and all(any(mode(above) == 0o700 for above in path.parents) for path in copies)

    with h5py.File("patients.h5", "w") as file:
        file["names"] = ["made up"]
    os.chmod("patients.h5", 0o600)
    meanwhile(monkeypatch, writer, "_write_boxes", check_unfinished_copies)
    denoise("a.npy -o patients.h5:clean")
    denoise("patients.h5"), denoise("patients.h5 -o alone.npy")
    assert list(map(mode, ("patients.h5", "patients-denoised.h5", "alone.npy"))) == [0o600, 0o600, 0o664]


def test_a_private_store_stays_private_when_it_is_replaced_or_copied():
    for name in ("in.zarr", "out.zarr"):
        write(f"{name}:image", IMAGE)
        os.chmod(name, 0o750)
    denoise("in.zarr -o copy.zarr"), denoise("in.zarr -o out.zarr --overwrite")
    assert not any(
        mode(path) & stat.S_IRWXO for name in ("copy", "out") for path in Path().glob(f"{name}.zarr/**")
    )


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_of_private_files_gains_only_private_ones(version):
    zarr.open_group("all.zarr", zarr_format=version).create_array("raw", data=IMAGE)
    zarr.consolidate_metadata("all.zarr")
    for path in filter(Path.is_file, Path("all.zarr").rglob("*")):
        path.chmod(0o600)
    denoise("a.npy -o all.zarr:clean")
    assert {mode(path) for path in Path("all.zarr").rglob("*") if path.is_file()} == {0o600}


def test_a_link_keeps_leading_to_the_output_and_a_saved_model_keeps_its_mode():
    (
        Path("elsewhere").mkdir(),
        Path("out.npy").symlink_to("elsewhere/result"),
        Path("m.h5").symlink_to("kept.h5"),
    )
    denoise("a.npy -o out.npy")
    np.testing.assert_array_equal(np.load("elsewhere/result"), IMAGE)
    Path("kept.h5").touch(0o600)
    mpidict.DictionaryLearning(2, max_iter=1).fit(SAMPLES).save("m.h5")
    assert mpidict.load("kept.h5").components_.shape == (2, 4) and mode("kept.h5") == 0o600


def test_names_that_are_not_utf_8_pass_through_the_report_and_the_summary():
    name = os.fsdecode(b"caf\xe9")
    os.rename("a.npy", f"{name}.npy")
    job = launching.start(
        ["-m", "mpidict", "denoise", f"{name}.npy", "--sigma", 0], PYTHONIOENCODING="utf-8:strict"
    )
    job.stdout.reconfigure(errors="surrogateescape")
    job.errors = "surrogateescape"
    assert launching.finish(job).returncode == 0
    np.testing.assert_array_equal(np.load(f"{name}-denoised.npy"), IMAGE)
