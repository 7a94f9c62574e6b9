"""Backups of format 2 bring back the old and the new data after a flush."""

import json
from datetime import UTC, datetime
from pathlib import Path

import contents
import old_data
from cluster import until
from connection import Connection
from deployment import Deployment


def await_present(cluster: Deployment, place: Path) -> str:
    """Waits until the backup covers this moment, and gives the latest time that it covers."""

    def latest() -> str:
        return str(json.loads(cluster.gmu("restore", place, "--list", "--json").splitlines()[-1])["until"])

    now = datetime.now(UTC)
    until("the backup has all the changes", lambda: datetime.fromisoformat(latest()) > now)
    return latest()


def test_a_backup_is_restored(cluster: Deployment, store: Connection, tmp_path: Path) -> None:
    held = contents.read(cluster)
    cluster.gmu("backup", tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["format"] == 2

    epoch = cluster.status(cluster.storage[1])["view"]["epoch"]
    contents.flush(cluster)
    # A flush of this many keys is one step in the view.
    assert cluster.is_ram_dur or cluster.status(cluster.storage[1])["view"]["epoch"] > epoch
    assert [store.call("SCRIPT", "FLUSH"), store.call("FUNCTION", "FLUSH")] == [b"OK"] * 2

    cluster.gmu("restore", tmp_path)
    contents.assert_held(cluster, held)
    old_data.assert_intact(store, b"still:")
    assert store.call("FCALL", "withdraw", 2, "functions:balance", "functions:ledger", 10) == 40


def test_a_continuous_backup_is_restored_to_a_moment(cluster: Deployment, store: Connection, tmp_path: Path) -> None:
    with cluster.running("backup", tmp_path, "--follow"):
        until("the base is saved", lambda: any(tmp_path.glob("*/head.json")))
        assert store.atomically(("APPEND", "backups:string", "er"), ("HSET", "backups:hash", "new", "field")) == [5, 1]
        moment, held = await_present(cluster, tmp_path), contents.read(cluster)
        assert store.call("SET", "backups:string", "too late") == b"OK"
        contents.flush(cluster)
        await_present(cluster, tmp_path)

    cluster.gmu("restore", tmp_path, "--at", moment)
    contents.assert_held(cluster, held)
    assert (store.call("GET", "backups:string"), store.call("HLEN", "backups:hash")) == (b"older", 201)
