"""Keeping finished experiments, so that a job that is requeued does not repeat them.

They go in the folder that MPIDICT_KEEP names. Without it nothing is kept: a benchmark measures afresh.
"""

import json
import os
import re
from pathlib import Path

from mpidict.network.ranks import Ranks
from mpidict.store.shared_output import SharedOutput
from mpidict.store.snapshot import plain


def keeping_folder():
    if not os.environ.get("MPIDICT_KEEP"):
        return None
    folder = Path(os.environ["MPIDICT_KEEP"]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def kept(name, experiment, world=None):
    """What `experiment()` returns on the root, now or in an earlier job. `name` must tell all its settings."""
    world = world or Ranks()
    folder = world.on_root(keeping_folder)
    if not folder:
        return experiment()
    path = folder / (re.sub(r"[^\w.]+", "-", name) + ".json")
    if not world.on_root(path.exists):
        result = experiment()
        if world.is_root:
            with SharedOutput(path, Ranks()) as output:
                output.on_root(lambda scratch: scratch.write_text(json.dumps(result, default=plain)))
    return world.on_root(lambda: json.loads(path.read_text()))
