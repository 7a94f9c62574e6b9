"""All the nodes have stopped together, so each has only its own disk to start from."""

import json

import contents
import old_data
from connection import Connection
from deployment import Deployment


def test_old_and_new_data_are_back(cluster: Deployment, far: Connection) -> None:
    cluster.await_whole(version=2)
    assert [name for node in cluster.storage for name in node.entries() if name.startswith("damaged")] == []
    contents.assert_held(cluster, json.loads((cluster.notes / "contents.json").read_text()))
    for node in cluster.nodes:
        old_data.assert_intact(cluster.connect(node), b"still:")
    assert far.call("FCALL", "withdraw", 2, "functions:balance", "functions:ledger", 10) == 50
