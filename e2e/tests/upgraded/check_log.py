"""The move from the sorted store to the log. `check_restart.py` then starts from that log."""

from pathlib import Path

from cluster import until
from deployment import Deployment


def test_each_node_moves_its_old_keys_into_a_checkpoint(partitioned: Deployment) -> None:
    for node in partitioned.storage:
        until("the store is gone", lambda: node.entries() & {"store", "log"} == {"log"})  # noqa: B023
        checkpoints = Path(str(node.folder)).glob("log/*.checkpoint")
        # It has two thirds of the 11,000 keys.
        assert max(file.read_bytes().count(b"still:") for file in checkpoints) > 6000
