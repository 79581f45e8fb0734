"""A long-lived process that runs jobs one by one, and keeps what it has compiled.

Jobs go to its standard input and outcomes come back on its standard output, both pickled.
`multiprocessing` would not do: it imports the user's script again, and Dask's workers, being
daemons, may not use it.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress

from ec3r_jax.batch.jobs import Job
from ec3r_jax.batch.outcome import Outcome
from ec3r_jax.user_cache import keep_compiled_programs


class Worker:
    """The parent's end. The process starts with the first job, and again after it has died."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = {"PYTHONPATH": os.pathsep.join(sys.path), **environment}
        self._process: subprocess.Popen[bytes] | None = None
        self._turn = threading.Lock()

    def run(self, job: Job) -> Outcome:
        """Waits for the job's outcome, which is a failure if the process dies."""
        with self._turn:
            if self._process is None or self._process.poll() is not None:
                self._stop()
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | self._environment,
                )
            process = self._process
            assert process.stdin and process.stdout
            try:
                pickle.dump(job, process.stdin)
                process.stdin.flush()
                outcome: Outcome = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                with suppress(subprocess.TimeoutExpired):
                    process.wait(5)  # For its own exit status, if it is still on its way out.
                self._stop()
                return Outcome("failed", notes=[_obituary(process.returncode)], pid=process.pid)
            if outcome.traceback:  # An error on a GPU can leave the process unable to use it.
                self._stop()
            return outcome

    def close(self) -> None:
        """Ends the process, and with it any job that another thread is waiting for."""
        while not self._turn.acquire(timeout=0.05):
            if process := self._process:
                process.kill()
        self._stop()
        self._turn.release()

    def _stop(self) -> None:
        if self._process:
            with suppress(OSError), self._process as process:
                process.kill()
            process.wait()
        self._process = None


def serve() -> None:
    """The child's end."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    outcomes = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must stay out of the pipe.
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    from ec3r_jax.batch.execution import execute

    keep_compiled_programs()
    while True:
        pickle.dump(execute(jobs.get()), outcomes)
        outcomes.flush()


def _listen(jobs: queue.SimpleQueue[Job]) -> None:
    """Ends the process with its parent, so that no orphan writes where a job is run again."""
    try:
        with open(0, "rb") as pipe:
            while True:
                jobs.put(pickle.load(pipe))
    finally:
        os._exit(1)


def _obituary(status: int) -> str:
    if status >= 0:
        return f"the worker ended with exit status {status}"
    hint = "; it may have run out of memory" if -status == signal.SIGKILL else ""
    return f"the worker was killed by signal {-status}{hint}"
