import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets that docs/benchmarks.md lists."""
    if not os.environ.get("MPIDICT_DATA"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("MPIDICT_DATA is not set")
    return Path(os.environ["MPIDICT_DATA"]).absolute()
