"""The upgrade has kept what the release wrote."""

import old_data
from deployment import Deployment


def test_every_node_serves_all_of_it(cluster: Deployment) -> None:
    cluster.await_whole(version=2)
    for node in cluster.nodes:
        old_data.assert_intact(cluster.connect(node))
