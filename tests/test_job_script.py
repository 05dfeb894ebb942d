"""The counting of failed starts in `jobs/run.sbatch`. `tests/cluster` runs the script under a real Slurm."""

import subprocess

from tests import launching


def test_only_failed_starts_in_a_row_use_up_the_tries(tmp_path):
    for name, body in {"srun": 'kill -USR1 $PPID; exit "$STATUS"', "scontrol": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = launching.environment(SLURM_JOB_ID="1", SLURM_MPI_TYPE="none", SLURM_RESTART_COUNT="9")
    variables["PATH"] = f"{tmp_path}:{variables['PATH']}"

    def is_requeued(status):
        line, options = ["bash", launching.ROOT / "jobs/run.sbatch"], {"capture_output": True, "timeout": 60}
        return (
            b"requeue"
            in subprocess.run(line, cwd=tmp_path, env=variables | {"STATUS": str(status)}, **options).stdout
        )

    assert list(map(is_requeued, [138, 75, 138, 138, 138, 138])) == [True] * 5 + [False]
    assert not list(tmp_path.glob(".*"))
