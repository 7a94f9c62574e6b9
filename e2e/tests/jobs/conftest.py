"""A cluster, and jobs that flow through it, which end with their test."""

import pytest

pytest.register_assert_rewrite("cluster", "queues", "traffic")

from cluster import Cluster
from queues import ListQueue, StreamQueue
from traffic import Traffic

# Enough jobs for a queue to be a tree of many pages.
BACKLOG = 2000


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    cluster.stop()
    cluster.program.unlink()
    events = cluster.log.read_text().rpartition("Ctrl-C stops the cluster.")[2]
    print(f"The nodes' logs are in {cluster.data}.{events}")


@pytest.fixture
def run_jobs_through(cluster):
    """Gives a function that calls each of some events while jobs flow, and then checks that each job arrived once."""
    flows = []

    def await_progress():
        for flow in flows:
            flow.await_progress()

    def run(events):
        for kind, name in [(ListQueue, "list"), (StreamQueue, "stream")]:
            flows.append(Traffic(cluster, kind(f"long-{name}"), BACKLOG))
            flows.append(Traffic(cluster, kind(f"short-{name}"), 0))
        await_progress()
        for event in events:
            event()
            await_progress()
        for flow in flows:
            flow.stop_producers()
        for flow in flows:
            flow.check()
        cluster.await_whole()

    yield run
    for flow in flows:
        flow.stop()
