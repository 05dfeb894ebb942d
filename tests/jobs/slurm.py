"""A private one-node Slurm, which listens on loopback only."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path

from tests import launching
from tests.restarting import until

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun")
PATH = f"{launching.environment()['PATH']}:/usr/sbin"

_CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=200 RealMemory=300000
PartitionName=trial Nodes={host} Default=YES State=UP
"""


class Slurm:
    def __init__(self, home):
        inherited = launching.environment(PATH=PATH, MPIDICT_PYTHON=sys.executable)
        ours = {name: value for name, value in inherited.items() if not name.startswith(("SLURM", "SBATCH"))}
        self.environment = ours | {"SLURM_CONF": str(home / "slurm.conf")}

    def call(self, *command, cwd=None, check=True, **variables):
        done = subprocess.run(
            list(map(str, command)),
            cwd=cwd,
            env=self.environment | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=launching.TIMEOUT,
        )
        assert not (check and done.returncode), done.stderr
        return done

    def submit(self, script, arguments, folder, options=(), **variables):
        """Returns the job's number. Its log is in `folder`."""
        command = ["sbatch", "--parsable", "--partition=trial", *options, launching.ROOT / "jobs" / script]
        variables["MPIDICT_HOME"] = str(launching.ROOT)
        return self.call(*command, *arguments, cwd=folder, **variables).stdout.strip()

    def show(self, job):
        words = self.call("scontrol", "--oneliner", "show", "job", job).stdout.split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def outcome(self, job):
        """Wait for the job's end. Meanwhile all jobs are spared the two minutes that follow a requeue."""

        def ended():
            for line in self.call("squeue", "-h", "--states=PENDING", "--format=%i %S").stdout.splitlines():
                number, start = line.split()
                if start > (datetime.now() + timedelta(seconds=30)).isoformat() and start[0].isdigit():
                    self.call("scontrol", "update", f"JobId={number}", "StartTime=now+1", check=False)
            facts = self.show(job)
            return facts["JobState"] in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT") and facts

        facts = until(ended, f"job {job} to end", pause=0.3)
        return facts["JobState"], int(facts["Restarts"])


def _free_ports(count):
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in listeners]


@contextmanager
def _daemon(slurm, log, *command):
    with log.open("w") as file:
        process = subprocess.Popen(command, env=slurm.environment, stdout=file, stderr=file)
    try:
        yield
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.send_signal(signal.SIGKILL)
        process.wait()


@contextmanager
def running():
    # A short path, as sockets need, that munged finds open to all.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as name, ExitStack() as daemons:
        home, host = Path(name), socket.gethostname().split(".")[0]
        home.chmod(0o755)
        for folder in ("state", "spool"):
            (home / folder).mkdir()
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(secrets.token_bytes(128))
        (home / "slurm.conf").write_text(_CONFIGURATION.format(home=home, host=host, ports=_free_ports(2)))
        slurm = Slurm(home)
        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        daemons.enter_context(
            _daemon(slurm, home / "munged.log", "munged", "-F", f"--socket={home}/munge.socket", *files)
        )
        until((home / "munge.socket").exists, "munged", 30)
        for program in ("slurmctld", "slurmd"):
            daemons.enter_context(_daemon(slurm, home / f"{program}.log", program, "-D"))
        try:
            until(lambda: "idle\n" in slurm.call("sinfo", "-ho", "%t", check=False).stdout, "the node", 60)
        except AssertionError as error:
            error.add_note("".join(log.read_text() for log in home.glob("*.log")))
            raise
        try:
            yield slurm
        finally:
            slurm.call("scancel", f"--user={os.geteuid()}")
            until(lambda: not slurm.call("squeue", "-h").stdout, "the jobs to end", 60)
