"""Watches of old keys, over gRPC and HTTP."""

import json
import time
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from cluster import PATIENCE
from connection import Connection
from deployment import Deployment

CHANGES = [
    ("put", "watches:changed", "older"),
    ("put", "watches:hash", "4:name,6:Lisboa,5:river,4:Tejo,"),
    ("delete", "watches:deleted", None),
    ("put", "watches:expiring", "old"),
    ("expire", "watches:expiring", None),
]


def changes(events: Iterable[Any]) -> Iterator[tuple[str, str, str | None]]:
    """An event comes every few seconds, also when nothing changes."""
    deadline = time.monotonic() + PATIENCE
    for event in events:
        assert time.monotonic() < deadline, "gave up waiting for a change"
        yield from ((change["op"], change["key"], change.get("value")) for change in event["changes"])


def test_a_watch_lists_old_keys_follows_them_and_goes_on_elsewhere(cluster: Deployment, store: Connection) -> None:
    with cluster.running("watch", "watches:", "--list", "--json") as watch:
        assert watch.stdout
        events = map(json.loads, watch.stdout)
        listed = []
        while not (event := next(events))["cursor"]:
            listed += [change["key"].removeprefix("watches:") for change in event["changes"]]
        assert listed == ["changed", "deleted", "expiring", "hash"]

        followed = changes(events)
        for command, expected in [
            (b"APPEND watches:changed er", CHANGES[:1]),
            (b"HDEL watches:hash \xff\x00", CHANGES[1:2]),
            (b"DEL watches:deleted", CHANGES[2:3]),
            (b"PEXPIRE watches:expiring 500", CHANGES[3:]),
        ]:
            store.call(*command.split())
            assert list(islice(followed, len(expected))) == expected

    with cluster.get(cluster.storage[2], f"/v1/watch?prefix=watches:&from={event['cursor']}") as stream:
        again = (json.loads(line.removeprefix(b"data:")) for line in stream if line.startswith(b"data:"))
        assert list(islice(changes(again), len(CHANGES))) == CHANGES
