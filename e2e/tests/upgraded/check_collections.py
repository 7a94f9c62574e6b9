"""The new types, in transactions with old keys, and the new commands on old strings."""

import pytest
from connection import Connection, flat
from redis import ResponseError

# Enough for several pages.
NUMBERS = range(1000)
VALUES = [b"value %d" % number for number in NUMBERS]


def fill_from_old_strings(store: Connection, key: str, command: str) -> None:
    """The command is in Lua, where `value` is that of the old key number `n`."""
    script = f"for n = 0, {NUMBERS[-1]} do local value = redis.call('GET', 'still:' .. n) redis.call({command}) end"
    store.call("EVAL", script, 1, key)


def test_a_list(store: Connection, far: Connection) -> None:
    fill_from_old_strings(store, "collections:list", "'RPUSH', KEYS[1], value")
    assert far.call("LMOVE", "collections:list", "collections:list", "LEFT", "RIGHT") == VALUES[0]
    assert store.call("LRANGE", "collections:list", 0, -1) == [*VALUES[1:], VALUES[0]]


def test_a_set_can_replace_an_old_string_but_not_be_added_to_it(store: Connection, far: Connection) -> None:
    fill_from_old_strings(store, "collections:set", "'SADD', KEYS[1], value")
    assert sorted(far.call("SMEMBERS", "collections:set")) == sorted(VALUES)
    with pytest.raises(ResponseError, match="WRONGTYPE"):
        store.call("SADD", "collections:replaced", "member")
    assert store.call("SADD", "collections:few", VALUES[5], "other") == 2
    assert store.call("SINTERSTORE", "collections:replaced", "collections:set", "collections:few") == 1
    assert far.call("SMEMBERS", "collections:replaced") == [VALUES[5]]


def test_a_sorted_set(store: Connection, far: Connection) -> None:
    fill_from_old_strings(store, "collections:sorted", "'ZADD', KEYS[1], -n, value")
    assert far.call("ZRANGE", "collections:sorted", 0, -1) == VALUES[::-1]
    assert far.call("ZSCORE", "collections:sorted", VALUES[700]) == b"-700"


def test_a_stream_with_a_group(store: Connection, far: Connection) -> None:
    key = "collections:stream"
    fill_from_old_strings(store, key, "'XADD', KEYS[1], n .. '-1', 'old', value")
    assert store.call("XGROUP", "CREATE", key, "workers", 0) == b"OK"
    [[_, entries]] = far.call("XREADGROUP", "GROUP", "workers", "ann", "COUNT", 600, "STREAMS", key, ">")
    assert entries == [[b"%d-1" % number, [b"old", VALUES[number]]] for number in range(600)]
    assert store.call("XACK", key, "workers", "0-1") == 1
    assert far.call("XPENDING", key, "workers") == [599, b"1-1", b"599-1", [[b"ann", b"599"]]]


def test_a_geospatial_index(store: Connection, far: Connection) -> None:
    key, name = "collections:places", store.call("HGET", "still:city", "name")
    assert store.call("GEOADD", key, -9.14, 38.72, name, -8.61, 41.15, "Porto") == 2
    assert far.call("GEOSEARCH", key, "FROMLONLAT", -9, 39, "BYRADIUS", 99, "km") == [b"Lisboa"]
    assert round(float(far.call("GEODIST", key, "Lisboa", "Porto", "km"))) == 274


def test_old_strings_are_bitmaps(store: Connection, far: Connection) -> None:
    assert far.call("BITCOUNT", "collections:bits") == 5
    assert store.atomically(("SETBIT", "collections:bits", 23, 1), ("BITPOS", "collections:bits", 0)) == [0, 4]
    assert store.call("BITOP", "NOT", "collections:inverse", "collections:bits") == 3
    assert far.call("GET", "collections:inverse") == b"\x0f\xfe\xfe"


def test_an_old_string_is_a_hyperloglog(store: Connection, far: Connection) -> None:
    assert far.call("PFCOUNT", "collections:visitors") == 3
    assert [store.call("PFADD", "collections:visitors", name) for name in ("bob", "joe")] == [0, 1]
    assert far.call("PFCOUNT", "collections:visitors") == 4


def test_sort_goes_by_old_strings_and_gets_from_old_hashes(store: Connection, far: Connection) -> None:
    assert store.call("ZADD", "collections:ids", *flat((number, number) for number in range(3))) == 3
    options = ("BY", "collections:weight:*", "GET", "collections:city:*->name", "STORE", "collections:names")
    assert store.call("SORT", "collections:ids", *options) == 3
    assert far.call("LRANGE", "collections:names", 0, -1) == [b"city 2", b"city 1", b"city 0"]
