"""Jobs on Dask distributed.

A Dask worker hands its jobs to a `Worker` of its own. Were a crash to take the Dask worker down,
the scheduler would pass the same job to the next one, and so on through the cluster.
"""

import sys
from collections.abc import Generator, Sequence

from ec3r_jax.batch.jobs import Job
from ec3r_jax.batch.outcome import Outcome
from ec3r_jax.batch.worker import Worker
from ec3r_jax.errors import Ec3rError

_WORKER = Worker({})


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[tuple[Job, Outcome], None, None]:
    """Outcomes as they come. The scheduler gives the job of a lost worker to another."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise Ec3rError(
            "--scheduler needs Dask: install ec3r-jax with its `cluster` extra, or run"
            " pip install 'dask[distributed]'"
        ) from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Ec3rError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            print(f"waiting for a worker to join {address}", file=sys.stderr)
        futures = {client.submit(_run, job, pure=False): job for job in jobs}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome("failed", notes=[f"Dask: {type(error).__name__}: {error}"])
            yield futures.pop(future), outcome
            future.release()  # Or Dask would run it again when the worker that holds it is lost.


def _run(job: Job) -> Outcome:
    return _WORKER.run(job)
