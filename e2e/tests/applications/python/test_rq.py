"""RQ. The caller and each worker use a node of their own."""

import time
from datetime import timedelta

import pytest
import rq_jobs
from redis import Redis
from rq import Queue, Retry, Worker
from rq.command import send_shutdown_command
from waiting import PATIENCE, until


@pytest.fixture(scope="module")
def queue(urls, start_worker):
    for url in urls[1:3]:
        start_worker(url, "rq", "worker", "--url", url, "--with-scheduler", "--quiet")
    queue = Queue(connection=Redis.from_url(urls[0]))
    until("both workers have registered", lambda: Worker.count(queue=queue) == 2)
    return queue


def returned(job):
    until(f"{job.description} has finished", lambda: job.is_finished)
    return job.return_value()


def test_every_job_runs_once_and_returns_its_result(queue):
    jobs = [queue.enqueue(rq_jobs.square, number) for number in range(40)]
    assert [job.latest_result(timeout=PATIENCE).return_value for job in jobs] == [number * number for number in range(40)]
    assert [len(job.results()) for job in jobs] == [1] * 40
    assert {job.id for job in jobs} <= set(queue.finished_job_registry.get_job_ids())


def test_a_job_waits_for_its_time_and_another_waits_for_that_job(queue):
    sent = time.time()
    first = queue.enqueue_in(timedelta(seconds=2), rq_jobs.now)
    second = queue.enqueue(rq_jobs.now, depends_on=first)
    # RQ rounds a job's time down to a whole second.
    assert sent + 1 <= returned(first) <= returned(second)


def test_a_job_is_retried_and_a_failed_one_can_be_requeued(queue):
    job = queue.enqueue(rq_jobs.succeed_after, 2, retry=Retry(max=1))
    until("the job has failed", lambda: job in queue.failed_job_registry)
    assert "ValueError: not yet" in job.latest_result().exc_string
    queue.failed_job_registry.requeue(job.id)
    assert returned(job) == 3


def test_a_worker_obeys_a_command_from_another_node(queue, urls, start_worker):
    worker = start_worker(urls[1], "rq", "worker", "--url", urls[1], "--name", "brief", "--quiet", "other")
    assert returned(Queue("other", connection=queue.connection).enqueue(rq_jobs.square, 3)) == 9
    send_shutdown_command(queue.connection, "brief")
    assert worker.wait(PATIENCE) == 0
    assert "brief" not in [it.name for it in Worker.all(connection=queue.connection)]
