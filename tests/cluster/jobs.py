"""Driving the test cluster. A test's jobs are those that were submitted from its folder."""

import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

PYTHON = shlex.quote(sys.executable)
LONGEST_WAIT = 420
# The first call of each run hangs while the file `hold` exists.
HELD_ONCE = """
if not (HERE / f"began{seed}").exists():
    (HERE / f"began{seed}").touch()
    while (HERE / "hold").exists(): time.sleep(0.1)
"""


def slurm(command):
    return subprocess.check_output(shlex.split(command), text=True).strip()


def wait_until(condition):
    deadline = time.monotonic() + LONGEST_WAIT
    while not (found := condition()):
        assert time.monotonic() < deadline, jobs()
        time.sleep(0.5)
    return found


def wait_for_runs_to_begin(count=1):
    wait_until(lambda: len(list(Path().glob("began*"))) >= count)


def jobs():
    """The state of each, by its id, in the order of submission."""
    rows = [line.split("|") for line in slurm("squeue -h -r --states=all --sort=i -o %i|%T|%Z").splitlines()]
    return {job: state for job, state, folder in rows if Path(folder) == Path.cwd()}


def running_job():
    return wait_until(lambda: next((job for job, state in jobs().items() if state == "RUNNING"), None))


def release_when_requeued(job):
    """Slurm would hold it back for a while."""
    wait_until(lambda: jobs()[job] == "PENDING")
    time.sleep(2)  # a node can refuse a job that starts again in the second in which it was ended
    slurm(f"scontrol update job={job} StartTime=now")


@contextmanager
def node2_down():
    """All its processes vanish. The controller is told so, and need not wait five minutes to find out."""
    os.kill(int(Path(os.environ["INP_TEST_SLURM"], "node2.pid").read_text()), signal.SIGKILL)
    slurm("scontrol update node=node2 state=down reason=test")
    try:
        yield
    finally:
        subprocess.run(["scontrol", "update", "node=node2", "state=resume"])  # it may have returned by itself
        wait_until(lambda: slurm("sinfo -h -p pair -n node2 -o %t") == "idle")


def submit(options, command):
    return slurm(f"sbatch --parsable --output=log {options} --wrap {shlex.quote(command)}")


def result_of(job):
    """Whether it succeeded, and what it printed."""
    wait_until(lambda: jobs()[job] in ("COMPLETED", "FAILED"))
    return jobs()[job] == "COMPLETED", Path("log").read_text()


def batch(options, command):
    return result_of(submit(options, command))
