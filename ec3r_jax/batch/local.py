"""Jobs on this machine's devices."""

import os
import queue
import subprocess
import sys
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from ec3r_jax.batch.jobs import Job
from ec3r_jax.batch.outcome import Outcome
from ec3r_jax.batch.worker import Worker
from ec3r_jax.errors import Ec3rError

_COUNT_GPUS = "import jax; print(sum(d.platform == 'gpu' for d in jax.local_devices()))"


def run_locally(
    jobs: Sequence[Job], count: int | None
) -> Generator[tuple[Job, Outcome], None, None]:
    """Outcomes as they come, from `count` workers or else one for each device."""
    workers = [Worker(each) for each in environments(_count_gpus(), count, os.environ)]
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in reversed(workers):
        idle.put(worker)

    def run(job: Job) -> tuple[Job, Outcome]:
        worker = idle.get()
        try:
            return job, worker.run(job)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    try:
        for future in as_completed([threads.submit(run, job) for job in jobs]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


def environments(gpus: int, count: int | None, inherited: Mapping[str, str]) -> list[dict]:
    """The variables that give each worker one GPU, among those that the user left visible."""
    if not gpus:
        return [{} for _ in range(count or 1)]
    visible = inherited.get("CUDA_VISIBLE_DEVICES", "")
    names = visible.split(",")[:gpus] if visible else [str(index) for index in range(gpus)]
    count = count or gpus
    # JAX would otherwise let the first worker on a GPU take most of its memory.
    shared = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} if count > gpus else {}
    return [{"CUDA_VISIBLE_DEVICES": names[i % len(names)].strip()} | shared for i in range(count)]


def _count_gpus() -> int:
    """Asks a process of its own, so that this one holds no device's memory."""
    probe = subprocess.run([sys.executable, "-P", "-c", _COUNT_GPUS], capture_output=True)
    if probe.returncode:
        reason = probe.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise Ec3rError(f"JAX cannot list this machine's devices: {reason}")
    return int(probe.stdout.split()[-1])
