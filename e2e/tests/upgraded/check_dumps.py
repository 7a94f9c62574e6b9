"""The old and the new data leave in Redis's formats and as JSON Lines, and come back."""

from pathlib import Path

import contents
from connection import Connection
from deployment import Deployment
from old_data import DEADLINE, HASHES


def test_dump_and_restore_copy_old_keys(cluster: Deployment, store: Connection) -> None:
    second = cluster.connect(cluster.cache, 2)
    for key in (b"still:\xff\x00\r\n{tag}", b"still:city", b"still:wide"):
        assert second.call("RESTORE", key, DEADLINE, store.call("DUMP", key), "ABSTTL") == b"OK"
        assert second.call("PEXPIRETIME", key) == DEADLINE
    assert second.call("GET", b"still:\xff\x00\r\n{tag}") == b"\x00\xfe binary"
    assert [key for key in (b"still:city", b"still:wide") if dict(second.hash(key)) != HASHES[key]] == []


def test_an_export_is_imported(cluster: Deployment, store: Connection, tmp_path: Path) -> None:
    held, file = contents.read(cluster), tmp_path / "export.jsonl"
    file.write_bytes(cluster.gmu("export"))
    assert [store.call("FLUSHDB"), store.call("DBSIZE")] == [b"OK", 0]
    cluster.gmu("import", file)
    contents.assert_held(cluster, held)


def test_a_file_for_redis_is_imported(cluster: Deployment, tmp_path: Path) -> None:
    held, file = contents.read(cluster), tmp_path / "dump.rdb"
    file.write_bytes(cluster.gmu("export", "--rdb"))
    contents.flush(cluster)
    # An import cannot write the empty key.
    cluster.gmu("import", file, "--skip-unsupported")
    del held[contents.name_of(5, b"")]
    contents.assert_held(cluster, held)
