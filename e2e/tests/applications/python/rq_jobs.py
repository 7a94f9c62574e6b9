"""What RQ's workers run."""

import time

from rq import get_current_job


def square(number: int) -> int:
    return number * number


def now() -> float:
    return time.time()


def succeed_after(failures: int) -> int:
    job = get_current_job()
    assert job
    job.meta["attempts"] = job.meta.get("attempts", 0) + 1
    job.save_meta()
    if job.meta["attempts"] <= failures:
        raise ValueError("not yet")
    return int(job.meta["attempts"])
