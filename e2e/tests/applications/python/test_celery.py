"""Celery, with gmu as its broker and its store of results. The caller and each worker use a node of their own."""

import time

import pytest
from celery import Celery, chord
from waiting import PATIENCE, until

WORKERS = ["celery@first", "celery@second"]


@pytest.fixture(scope="module")
def app(urls, start_worker):
    for url, name in zip(urls[1:], WORKERS):
        start_worker(url, "celery", "--app", "celery_tasks", "worker", "--hostname", name)
    with Celery(broker=urls[0], backend=urls[0]) as app:
        until("both workers answer a broadcast", lambda: len(app.control.ping(limit=2)) == 2)
        yield app


def test_every_task_runs_once_and_returns_its_result(app):
    def squares_started():
        replies = app.control.inspect(WORKERS, timeout=PATIENCE).stats()
        return sum(replies[name]["total"].get("square", 0) for name in WORKERS)

    before = squares_started()
    results = [app.send_task("square", [number]) for number in range(200)]
    assert [result.get(PATIENCE) for result in results] == [number * number for number in range(200)]
    assert squares_started() - before == 200


def test_a_chord_gathers_its_results_and_a_chain_passes_them_on(app):
    squares = chord([app.signature("square", [number]) for number in range(20)], app.signature("total"), app=app)
    assert (squares | app.signature("square")).delay().get(PATIENCE) == 2470 * 2470


def test_a_task_waits_for_its_countdown(app):
    sent = time.time()
    assert app.send_task("now", countdown=1).get(PATIENCE) >= sent + 1


def test_a_task_is_retried_until_it_succeeds_or_has_no_retries_left(app):
    assert app.send_task("succeed_after", [2]).get(PATIENCE) == 2
    with pytest.raises(ValueError, match="not yet"):
        app.send_task("succeed_after", [10]).get(PATIENCE)
