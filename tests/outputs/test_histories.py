"""Whatever happens in a folder, nothing of the user's is lost, and status 0 means a whole and current output."""

import pytest

from tests import launching


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 10), marks=pytest.mark.long)])
def test_random_histories(seeds):
    done = launching.finish(launching.start(["-m", "tests.outputs.histories", *seeds]))
    assert done.returncode == 0, done.stderr
