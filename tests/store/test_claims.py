"""Claims keep live jobs apart, whatever locks the file system has, and never outlast a dead one."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from mpidict.errors import InputError
from mpidict.store.claims import Claim
from tests.store.test_shared_disks import another_job

FILE_SYSTEMS = {
    "with locks": "",
    "without locks": "fcntl.flock = lambda *_: os.close(-1)",
    "with locks only within a node": "fcntl.flock, socket.gethostname = lambda *_: None, lambda: 'other'",
}
HOLDING = """
import fcntl, os, pathlib, socket
from mpidict.store import claims
{}
claims._HEARTBEAT = 0.01
claim = claims.Claim(pathlib.Path(), ["all.h5/a"], "").__enter__()
claim.work.mkdir()
"""


@pytest.mark.parametrize("kind", FILE_SYSTEMS)
def test_a_live_job_keeps_its_names_and_its_work_and_a_dead_one_loses_them(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("mpidict.store.claims.PATIENCE", 0.8)
    with another_job(tmp_path, HOLDING.format(FILE_SYSTEMS[kind])) as job:
        held = set(tmp_path.iterdir())
        with pytest.raises(InputError, match=rf"it is in use by another job \(process {job.pid} on"):
            Claim(tmp_path, ["x", "all.h5"], "it").__enter__()
        with Claim(tmp_path, ["all.h5/ab"], "it"):
            assert len(held) == 2 and held < set(tmp_path.iterdir())
        job.send_signal(signal.SIGKILL)
    with Claim(tmp_path, ["all.h5/a/b"], "it"):
        assert held.isdisjoint(tmp_path.iterdir())
    assert not list(tmp_path.iterdir())


def test_jobs_that_wait_take_turns(tmp_path):
    def count(_):
        with Claim(tmp_path, ["count"], "it", waits=True):
            path.write_text(str(int(path.read_text()) + 1))

    (path := tmp_path / "count").write_text("0")
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(count, range(30)))
    assert path.read_text() == "30"
