"""The move from the sorted store to the log. `check_restart.py` then starts from that log."""

from pathlib import Path

from cluster import until
from deployment import Deployment, Node


def old_keys_in_checkpoint(node: Node) -> int:
    until("the store is gone", lambda: node.entries() & {"store", "log"} == {"log"})
    return max(file.read_bytes().count(b"still:") for file in Path(str(node.folder)).glob("log/*.checkpoint"))


def test_each_node_moves_its_old_keys_into_a_checkpoint(partitioned: Deployment) -> None:
    counts = [old_keys_in_checkpoint(node) for node in partitioned.storage]
    # The release wrote two copies of 11,000 such keys.
    assert min(counts) > 0 and sum(counts) >= 22_000
