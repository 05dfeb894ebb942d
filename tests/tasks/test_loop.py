"""When the loop saves and stops, on a clock that only steps and saves advance."""

import math
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from mpidict.network.ranks import Ranks
from mpidict.tasks import loop


def simulate(monkeypatch, steps, step=1.0, save=0.0, interval=math.inf, deadline=math.inf):
    """Whether a job of `steps` finishes, and the times at which its checkpoints were complete."""
    job, saves = SimpleNamespace(now=0.0, done=0, finished=False, progress=("", 0)), []

    def advance():
        job.now, job.done = job.now + step, job.done + 1
        job.finished = job.done == steps

    def checkpoint():
        job.now += save
        saves.append(job.now)

    job.step = advance
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: job.now))
    supervision = loop.Supervision(Ranks(), lambda *_: None, checkpoint, lambda: False, interval, deadline)
    return loop.run(job, supervision), saves


def test_checkpoints_come_at_the_interval_which_does_not_count_saving(monkeypatch):
    assert simulate(monkeypatch, 200, interval=60) == (True, [60, 120, 180])
    assert simulate(monkeypatch, 7, save=10, interval=3) == (True, [13, 26])


def test_the_default_interval_grows_with_the_cost_of_saving(monkeypatch):
    assert simulate(monkeypatch, 130, save=0.5, interval=None) == (True, [60.5, 121])
    assert simulate(monkeypatch, 700, save=3, interval=None) == (True, [63, 366, 669])


@given(step=st.floats(0.5, 10), save=st.floats(0, 10), deadline=st.floats(60, 200))
def test_the_last_checkpoint_is_complete_shortly_before_the_deadline(monkeypatch, step, save, deadline):
    finished, saves = simulate(monkeypatch, 1000, step, save, interval=5, deadline=deadline)
    assert not finished
    assert deadline - 1.5 * (step + save) <= saves[-1] <= deadline


def test_even_a_job_that_starts_too_late_makes_progress(monkeypatch):
    assert simulate(monkeypatch, 5, deadline=0) == (False, [1])
