"""The release writes the data."""

import old_data
import pytest
from connection import Connection, flat
from deployment import Deployment
from redis import ResponseError


def test_the_release_stores_the_data_up_to_its_limits(cluster: Deployment, store: Connection) -> None:
    cluster.await_whole(version=1)
    assert all("newestClusterVersion" not in cluster.status(node) for node in cluster.nodes), "this is not the release"
    old_data.write(store)
    with pytest.raises(ResponseError, match="8388608"):
        store.call("HSET", "hashes:full", *flat(old_data.fields(range(9000, 9001), 4000).items()))


def test_the_release_keeps_it_in_a_sorted_store(partitioned: Deployment) -> None:
    assert [node.entries() & {"store", "log"} for node in partitioned.storage] == [{"store"}] * 3
