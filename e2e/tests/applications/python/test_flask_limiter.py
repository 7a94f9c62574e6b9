"""Flask-Limiter's moving window, shared by one web application on each node."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from flask import Flask, request
from flask_limiter import Limiter
from waiting import until


def site(url):
    app = Flask(__name__)
    limiter = Limiter(lambda: request.args["user"], app=app, storage_uri=url, strategy="moving-window")

    @app.get("/hourly")
    @limiter.limit("25 per hour")
    def hourly():
        return "hello"

    @app.get("/brief")
    @limiter.limit("1 per 2 seconds")
    def brief():
        return "hello"

    return app


@pytest.fixture(scope="module")
def sites(urls):
    return [site(url) for url in urls]


def status(app, path):
    return app.test_client().get(path).status_code


def test_concurrent_requests_on_all_nodes_share_one_limit(sites):
    with ThreadPoolExecutor(9) as pool:
        statuses = Counter(pool.map(lambda turn: status(sites[turn % len(sites)], "/hourly?user=ada"), range(90)))
    assert statuses == {200: 25, 429: 65}
    assert status(sites[0], "/hourly?user=grace") == 200


def test_the_window_moves_on(sites):
    began = time.time()
    assert status(sites[0], "/brief?user=ada") == 200
    until("the limit admits another request", lambda: status(sites[1], "/brief?user=ada") == 200)
    assert time.time() >= began + 2
