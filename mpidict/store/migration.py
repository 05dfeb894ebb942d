"""The one migration of stored values to today's format. It is applied when a file or a pickle is opened.

Version 1 gained values over three releases, so much of this fills in what its earlier files lack. Every name and
number here is a fact about those files, and must not follow later changes to the code.
"""

from typing import Any

from mpidict.errors import InputError
from mpidict.store.snapshot import FORMAT_VERSION

Values = dict[str, Any]

_ATOM_RULES = {
    1: {"terms": 64, "reweighted": False, "learning_alpha": 1, "atom_power": 1, "document_power": 1},
    2: {"terms": 128, "reweighted": True, "learning_alpha": 2, "atom_power": 1 / 3, "document_power": 0.7},
}


def check_version(version: int, name: str) -> None:
    """Refuse the format of a later release. The message calls the file or pickle by that `name`."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, and this mpidict reads up to version {FORMAT_VERSION}: "
            "upgrade mpidict to open it"
        )


def migrated(values: Values, version: int) -> Values:
    """The `values` of a file or pickle of that format `version`, as today's format has them."""
    if version == FORMAT_VERSION:
        return values
    if "run" in values:
        values = values | {"run": _run(values["run"])}
    if values.get("kind") == "denoise":
        return _denoise(values)
    if values.get("kind") == "novelty":
        return {"tokenizer": 1, "atom_rule": _ATOM_RULES[values.get("revision", 1)]} | values
    return values


def released_outputs(receipt: Values, written: int, kind: str) -> dict[str, int]:
    """The outputs that a run of that `kind` may replace unless they have changed since its `receipt` was `written`.

    A receipt of version 1 lists their paths with no checksums. It does not say whether `denoise` wrote the whole of an
    HDF5 file, or one dataset among the user's.
    """
    may_be_shared = (
        (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".nexus", ".nc") if kind == "denoise" else ()
    )
    return {path: written for path in receipt if not path.lower().endswith(may_be_shared)}


def _run(run: Values) -> Values:
    """Release 0.1 took no stamps, and took checksums of another kind."""
    return {"stamps": None, "records_links": "linked" in run["identity"]["inputs"]} | run


def _denoise(values: Values) -> Values:
    # The methods 0, 1 and 2 are those of release 0.1, of commit 9d86bd5 and of commit d252ac4.
    method = 2 if values.get("depth_by_voxels") else 0 if values.get("as_released", True) else 1
    pages = [page and _page(page) for page in values["pages"]]
    # Release 0.1 did its frames in order.
    done = values.get("pages_done", [[0, len(pages) - (not values["finished"])]])
    if method == 1 and not values["finished"] and _may_be_misread(pages, values["run"]):
        done = []
    has_begun = any(stop > start for start, stop in done)
    # Without shots, each time was a frame of its own. A run with no finished frame may find its shots afresh.
    shots = values.get("shots") or ({} if has_begun else None)
    defaults = {"open_pages": [], "objective": [], "errors": [], "solver": "admm"}
    today = {"method": method, "pages": pages, "pages_done": done, "shots": shots}
    return defaults | values | today | {"noise": _noise(values.get("noise", {}), pages[-1]["sigma"])}


def _page(page: Values) -> Values:
    noise = f"white, sigma {page['sigma']:.3g}"
    return {"noise": noise, "patch_shape": [page["patch_size"]] * 2, "tile_side": 1024} | page


def _may_be_misread(pages: list[Values], run: Values) -> bool:
    """Whether frames of method 1 may differ from today's although their shapes agree.

    That method took Z for the depth of every volume, and ignored some calibrations, which tiles of floats would show.
    """
    shapes = [page["shape"] for page in pages if page]
    may_be_turned = any(len(shape) == 4 and shape[0] in shape[1:3] for shape in shapes)
    return may_be_turned or bool(run["identity"]["settings"].get("dtype"))


def _noise(noise: Values, sigma: float) -> Values:
    """Only the report reads the noise of an earlier method, so only what it draws is kept.

    Release 0.1 stored nothing but the level.
    """
    amplitudes = noise.get("amplitude_spectrum") or noise.get("shape")
    steps = [
        ("clipping", "limits", noise.get("limits")),
        ("stabilization", "curves", noise.get("curves")),
        ("given levels", "typical", noise.get("given_level")),
        ("measured levels", "level_map", noise.get("level_map")),
        ("whitening", "amplitudes", amplitudes),
    ]
    transforms = [{"name": name, field: value} for name, field, value in steps if value]
    return {"transforms": transforms, "sigma": sigma, "unit": noise.get("unit", sigma)}


def migrated_estimate(fields: Values) -> Values:
    """The `fields` of a pickled `NoiseEstimate`. Commit d252ac4 had a flag for Rician noise."""
    fields = dict(fields)
    return fields | {"distribution": "rician"} if fields.pop("rician", False) else fields
