"""Notes what the cluster holds, for `check_restart.py`."""

import json

import contents
from deployment import Deployment


def test_the_checks_have_left_every_type(cluster: Deployment) -> None:
    held = contents.read(cluster)
    (cluster.notes / "contents.json").write_text(json.dumps(held))
    assert {facts.split()[0] for facts in held.values()} == {"string", "hash", "list", "set", "zset", "stream"}
