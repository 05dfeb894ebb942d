"""The whole commands that are timed on many cores, and their inputs."""

import shutil
from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np
from PIL import Image
from scipy.sparse import csr_array

import mpidict
from benchmarks.common import images, patches, run_command
from benchmarks.volumes import fill_with_scan

SIGMA, PATCH = 25, 10
MODEL = ("--atoms", 196, "--alpha", 45)
ATOMS, FEATURES, NONZEROS = 32_768, 768, 32
# These make each job of learn and encode last about a minute on one core.
_PATCHES, _EPOCHS, _CODED_VECTORS, _LEARNED_VECTORS = 3_000_000, 8, 36_000, 56_000


@dataclass(frozen=True)
class Job:
    """A command's `arguments`, and those of a `small` one of its kind, which compiles the same kernels."""

    name: str
    arguments: tuple
    small: tuple


class Jobs:
    """Each job's inputs are made in `folder` when they are first needed. A `scale` under 1 shortens the long jobs."""

    def __init__(self, folder, scale=1.0):
        self.folder, self._scale = folder, scale

    def prepare(self, job, layout, ranks):
        """Compile the kernels that the `job` needs with that layout, and remove what any earlier run has left."""
        run_command(*job.small, *layout, "--run-dir", "run", "--overwrite", ranks=ranks, folder=self.folder)
        for path in (self.folder / "run", *self.folder.glob("out*")):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def error(self, job, summary):
        """How good the result of the run that has just ended is. Lower is better."""
        if job.arguments[0] == "encode":
            return summary["relative_error"]
        if job.arguments[0] == "learn":
            held_out = self._vectors[-1000:] if "--nonzeros" in job.arguments else self._held_out_patches
            return -mpidict.load(self.folder / "out.h5").score(held_out)
        if job is self.__dict__.get("image"):
            return float(
                np.sqrt(np.mean((np.asarray(Image.open(self.folder / "out.png")) - self._picture) ** 2))
            )
        return summary["objective"]

    @cached_property
    def image(self):
        noisy = self._picture + np.random.default_rng(0).normal(0, SIGMA, self._picture.shape)
        pixels = np.clip(np.rint(noisy), 0, 255).astype(np.uint8)
        Image.fromarray(pixels).save(self.folder / "image.png")
        Image.fromarray(pixels[:64, :64]).save(self.folder / "small.png")
        return Job(
            "denoise, 1.2 megapixels", ("denoise", "image.png", "-o", "out.png"), ("denoise", "small.png")
        )

    @cached_property
    def volume(self):
        for name, side in (("volume.h5", round(256 * self._scale ** (1 / 3))), ("small.h5", 24)):
            with h5py.File(self.folder / name, "w") as file:
                fill_with_scan(file.create_dataset("scan", (side,) * 3, "u2"))
        axes = ("--axes", "ZYX")
        return Job(
            "denoise, 256³", ("denoise", "volume.h5", *axes, "-o", "out.h5"), ("denoise", "small.h5", *axes)
        )

    @cached_property
    def learn(self):
        arguments = ("learn", self._patches, *MODEL, "--epochs", _EPOCHS, "-o", "out.h5")
        return Job("learn, 196 atoms", arguments, ("learn", "few.npy", *MODEL, "--epochs", 1))

    @cached_property
    def encode(self):
        arguments = ("encode", "model.h5", self._patches, "-o", "out.npz")
        return Job("encode, 196 atoms", arguments, ("encode", "model.h5", "few.npy"))

    @cached_property
    def encode_large(self):
        model = mpidict.DictionaryLearning(ATOMS, n_nonzero_coefs=NONZEROS, dict_init=self._atoms)
        model.partial_fit(self._vectors[:4]).save(self.folder / "large.h5")
        np.save(self.folder / "coded.npy", self._vectors[: round(_CODED_VECTORS * self._scale)])
        np.save(self.folder / "some.npy", self._vectors[:16])
        arguments = ("encode", "large.h5", "coded.npy", "-o", "out.npz")
        return Job("encode, 32,768 atoms", arguments, ("encode", "large.h5", "some.npy", "-o", "out.npz"))

    @cached_property
    def learn_large(self):
        np.save(self.folder / "learned.npy", self._vectors[: round(_LEARNED_VECTORS * self._scale)])
        np.save(self.folder / "some.npy", self._vectors[:16])
        model = ("--atoms", ATOMS, "--nonzeros", NONZEROS, "--epochs", 1, "-o", "out.h5")
        return Job("learn, 32,768 atoms", ("learn", "learned.npy", *model), ("learn", "some.npy", *model))

    @cached_property
    def _picture(self):
        large = [picture for picture in images("Set12") if picture.shape == (512, 512)]
        return np.block([large[:3], large[2:]])[:1024, :1200]

    @cached_property
    def _held_out_patches(self):
        return patches(images("Train400")[300:], 20_000, PATCH, 1)

    @cached_property
    def _patches(self):
        count, pictures = round(_PATCHES * self._scale), np.array(images("Train400")[:300], np.float32)
        array = np.lib.format.open_memmap(self.folder / "patches.npy", "w+", np.float32, (count, PATCH**2))
        for seed, block in enumerate(np.array_split(array, 30), 2):
            block[:] = patches(pictures, len(block), PATCH, seed)
        array.flush()
        np.save(self.folder / "few.npy", array[:1000])
        mpidict.DictionaryLearning(196, alpha=45, max_iter=1).fit(array[:200_000]).save(
            self.folder / "model.h5"
        )
        return "patches.npy"

    @cached_property
    def _atoms(self):
        """Random directions whose features fall off in size, as a network's activations do."""
        atoms = np.random.default_rng(0).standard_normal((ATOMS, FEATURES), np.float32)
        atoms *= np.arange(1, FEATURES + 1, dtype=np.float32) ** -0.3
        return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)

    @cached_property
    def _vectors(self):
        """Each is a sum of 48 of those atoms with exponential weights, and some noise. The last 1000 are held out."""
        random, count, each = np.random.default_rng(1), max(_CODED_VECTORS, _LEARNED_VECTORS) + 1000, 48
        weights, atoms = (
            random.exponential(size=count * each).astype("f4"),
            random.integers(ATOMS, size=count * each),
        )
        codes = csr_array((weights, atoms, each * np.arange(count + 1)), (count, ATOMS))
        return codes @ self._atoms + 0.05 * random.standard_normal((count, FEATURES), np.float32)
