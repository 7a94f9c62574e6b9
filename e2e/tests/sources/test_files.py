"""RDB files, into gmu and back out."""

import pytest
from data import assert_same, deadlines, encodings, fill
from servers import PROGRAMS

EVERYWHERE = {"string int", "string embstr", "string raw", "list quicklist", "stream stream"}
EVERYWHERE |= {"set intset", "set hashtable", "zset skiplist", "hash hashtable"}
PACKED = {
    "redis-6": {"zset ziplist", "hash ziplist"},
    "redis-7": {"zset listpack", "hash listpack"},
    "redis-8": {"zset listpack", "hash listpack", "set listpack", "list listpack"},
    "valkey-9": {"zset listpack", "hash listpack", "set listpack", "list listpack"},
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_dump_with_every_encoding_imports_equal_to_its_source(gmu, start, name):
    # These policies add a record to each key.
    source = start(name, "--maxmemory-policy", "allkeys-lfu" if name == "redis-7" else "allkeys-lru")
    fill(source)
    if name != "redis-6":
        # It gives a large element a node of its own, with no listpack.
        source.call("DEBUG", "QUICKLIST-PACKED-THRESHOLD", 100)
        source.call("RPUSH", "list:plain", "a", "b" * 9000, "c")
    assert encodings(source) == EVERYWHERE | PACKED[name]

    report = gmu.imports(source.save())
    assert report["databases"] == {"0": source.call("DBSIZE"), "1": 1, "15": 1}
    assert (report["notes"], report["replaced"]) == ([], 0)
    assert_same(gmu, source, has_counters=name != "redis-6")
    assert deadlines(gmu) == {0}


def test_an_export_loads_in_each_server(gmu, start):
    source = start("redis-7")
    fill(source)
    keys = gmu.imports(source.save())["keys"]
    older, newer = gmu.run("export", "--rdb"), gmu.run("export", "--rdb", "--newer-server")
    assert b"pass --newer-server" in older.stderr
    for name, export in (("redis-7", older), ("redis-8", newer), ("valkey-9", newer)):
        target = start(name, dump=export.stdout)
        assert_same(target, source)
        assert deadlines(target) == {0}
        if name == source.name:
            assert target.call("DEBUG", "DIGEST") == source.call("DEBUG", "DIGEST")
    assert gmu.imports(target.file)["replaced"] == keys
    assert_same(gmu, source)

    for server in (gmu, source):
        server.call("DEL", *server.call("KEYS", "stream:*"))
    assert_same(start("redis-6", dump=gmu.run("export", "--rdb").stdout), source)


def test_a_truncated_or_damaged_dump_writes_nothing(gmu, start, tmp_path):
    source, file = start("redis-7"), tmp_path / "copy.rdb"
    fill(source)
    whole = source.save().read_bytes()
    for length in (0, 5, len(whole) // 2, len(whole) - 9, len(whole) - 1):
        file.write_bytes(whole[:length])
        assert "truncated" in gmu.refuses(file)
    for place, cause in ((0, "not an RDB file"), (whole.index(b"fifteen"), "checksum"), (len(whole) - 1, "checksum")):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert cause in gmu.refuses(file)


@pytest.mark.parametrize("name", ["redis-8", "valkey-9"])
def test_what_gmu_cannot_keep_is_refused_by_name_or_skipped_on_request(gmu, start, name):
    source = start(name, "--databases", "20")
    for key, value in (("small", "v"), ("large", "v" * 100), ("freed", "v")):
        source.calls([("HSET", key, "f", value, "g", 1), ("HEXPIRE", key, 3600, "FIELDS", 1, "f")])
    source.call("HPERSIST", "freed", "FIELDS", 1, "f")
    source.calls([("SETRANGE", "huge", 8 << 20, "x"), ("RPUSH", "list", "a", "x" * (8 << 20))])
    source.call("SET", "k" * 4097, "v")
    source.call("SET", "", "v")
    source.call("SET", "far", "v", database=16)
    causes = [
        '"small" in database 0 (a hash whose fields have deadlines',
        '"large" in database 0 (a hash whose fields have deadlines',
        '"huge" in database 0 (a string of 8388609 bytes',
        '"list" in database 0 (an element of 8388608 bytes',
        '"far" in database 16 (gmu has only the databases 0 to 15',
        '"" in database 0',
        "4097",
    ]
    if name == "redis-8":
        source.call("VADD", "vectors", "VALUES", 2, 1, 2, "a")
        causes.append('"vectors" in database 0 (a value of the module type vectorset')

    message = gmu.refuses(source.save())
    assert [cause for cause in causes if cause not in message] == []
    assert gmu.imports(source.file, "--skip-unsupported")["skipped"] == len(causes)
    assert (gmu.call("KEYS", "*"), gmu.call("HMGET", "freed", "f", "g")) == ([b"freed"], [b"v", b"1"])


def test_what_is_left_out_is_noted(gmu, start):
    source = start("redis-8")
    source.call("FUNCTION", "LOAD", "#!lua name=mine\nredis.register_function('one', function() return 1 end)")
    source.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    source.call("SET", "gone", "v", "PX", 1)
    entry = source.call("XADD", "jobs", "IDMP", "producer", "first", "*", "f", "v")
    source.call("XGROUP", "CREATE", "jobs", "workers", 0)
    source.call("XREADGROUP", "GROUP", "workers", "ann", "STREAMS", "jobs", ">")
    source.call("XNACK", "jobs", "workers", "FAIL", "IDS", 1, entry)

    notes = "\n".join(gmu.imports(source.save())["notes"])
    assert [word for word in ('library "mine"', "IDMP", "XNACK", "1 key that had expired") if word not in notes] == []
    assert gmu.call("XAUTOCLAIM", "jobs", "workers", "bob", 3_600_000, 0, "JUSTID")[1] == [entry]
