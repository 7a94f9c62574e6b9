"""The move from the sorted store to the log. `check_restart.py` then starts from that log."""

import re
from collections import Counter
from pathlib import Path

from cluster import until
from deployment import Deployment, Node


def old_values(node: Node, files: str) -> set[int]:
    contents = (file.read_bytes() for file in Path(str(node.folder)).glob(f"log/{files}"))
    return {int(number) for content in contents for number in re.findall(rb"value (\d+)", content)}


def test_each_node_moves_its_old_keys_into_its_log(partitioned: Deployment) -> None:
    nodes = partitioned.storage
    until("the stores are gone", lambda: all(node.entries() & {"store", "log"} == {"log"} for node in nodes))
    assert all(old_values(node, "*.checkpoint") for node in nodes)
    # Version 2 weighs partitions by their size, so some move meanwhile and arrive after their new node's checkpoint.
    copies = Counter(number for node in nodes for number in old_values(node, "*"))
    assert [number for number in range(11_000) if copies[number] < 2] == []
