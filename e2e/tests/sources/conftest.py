"""One gmu cluster, emptied for each test, and servers that end with their test."""

import pytest

pytest.register_assert_rewrite("data", "servers")

from servers import Gmu, Server


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    cluster = Gmu(tmp_path_factory.mktemp("gmu"))
    yield cluster
    cluster.stop()


@pytest.fixture
def gmu(cluster):
    cluster.call("FLUSHALL")
    return cluster


@pytest.fixture
def start(tmp_path_factory):
    """Gives a function that starts a server, on a dump if it is given one."""
    started = []

    def start(name, *flags, dump=None):
        folder = tmp_path_factory.mktemp(name)
        if dump is not None:
            (folder / "dump.rdb").write_bytes(dump)
        started.append(Server(name, folder, *flags))
        return started[-1]

    yield start
    for server in started:
        server.stop()
