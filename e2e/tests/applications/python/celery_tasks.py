"""What Celery's workers run."""

import os
import time

from celery import Celery, Task

app = Celery(broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@app.task(name="square")
def square(number: int) -> int:
    return number * number


@app.task(name="total")
def total(numbers: list[int]) -> int:
    return sum(numbers)


@app.task(name="now")
def now() -> float:
    return time.time()


@app.task(name="succeed_after", bind=True)
def succeed_after(task: Task, failures: int) -> int:
    if task.request.retries < failures:
        raise task.retry(exc=ValueError("not yet"), countdown=0)
    return int(task.request.retries)
