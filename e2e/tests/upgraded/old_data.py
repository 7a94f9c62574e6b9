"""What the release writes. A key's first word names the check that may change it, and none changes `still:`."""

import base64
import hashlib
from random import Random

from connection import Connection, flat

DEADLINE = 9_000_000_000_000
LARGEST_VALUE = 8 << 20
SCRIPT = "return redis.call('HGET', KEYS[1], 'river')"
SCRIPT_NAME = hashlib.sha1(SCRIPT.encode()).hexdigest()
CITY = {b"name": b"Lisboa", b"river": b"Tejo", b"\xff\x00": b""}


def fields(numbers: range, size: int) -> dict[bytes, bytes]:
    return {b"field-%05d" % number: Random(number).randbytes(size) for number in numbers}


STRINGS = {
    # More than a flush takes in one transaction.
    **{b"still:%d" % number: b"value %d" % number for number in range(11_000)},
    b"still:\xff\x00\r\n{tag}": b"\x00\xfe binary",
    b"still:".ljust(4096, b"k"): b"of the longest key",
    b"still:empty": b"",
    b"still:largest": Random(0).randbytes(LARGEST_VALUE),
    **{b"leases:%d" % number: b"0" for number in range(30)},
    b"hot_keys:counter": b"1000",
    b"collections:bits": b"\xf0\x01",
    # Redis's HyperLogLog of ann, bob and eve.
    b"collections:visitors": base64.b64decode("SFlMTAEAAAAAAAAAAAAAgE/WgFosgESzjFFE"),
    b"collections:replaced": b"a string",
    **{b"collections:weight:%d" % number: b"%d" % -number for number in range(3)},
    b"blocking:job": b"written by the release",
    **{b"channels:%s" % name: b"old" for name in (b"changed", b"deleted", b"expiring")},
    b"tracking:string": b"old",
    **{b"watches:%s" % name: b"old" for name in (b"changed", b"deleted", b"expiring")},
    b"databases:\xff": b"moved",
    b"functions:balance": b"100",
    b"users:basket": b"apples",
    b"backups:string": b"old",
    **{b"eviction:%d" % number: b"idle" for number in range(100)},
}
HASHES = {
    b"still:city": CITY,
    b"still:wide": fields(range(3000), 10),
    b"hot_keys:hash": {b"count": b"1000", **fields(range(200), 10)},
    b"hashes:small": CITY,
    # The most fields that stay flat.
    b"hashes:brim": fields(range(128), 10),
    # Less than one more of these fields short of the largest value.
    b"hashes:full": fields(range(2086), 4000),
    **{b"collections:city:%d" % number: {b"name": b"city %d" % number} for number in range(3)},
    b"channels:hash": CITY,
    b"tracking:hash": fields(range(200), 10),
    b"watches:hash": CITY,
    b"databases:hash": fields(range(200), 10),
    b"backups:hash": fields(range(200), 10),
}
EXPIRING = {
    b"still:7",
    b"still:city",
    b"hot_keys:counter",
    b"hashes:small",
    b"hashes:full",
    b"databases:\xff",
    b"backups:hash",
    *(key for key in STRINGS if key.startswith(b"eviction:")),
}


def in_batches(keys: list[bytes]) -> list[list[bytes]]:
    return [keys[start : start + 1000] for start in range(0, len(keys), 1000)]


def write(store: Connection) -> None:
    for keys in in_batches(list(STRINGS)):
        assert store.call("MSET", *flat((key, STRINGS[key]) for key in keys)) == b"OK"
    for key, content in HASHES.items():
        assert store.call("HSET", key, *flat(content.items())) == len(content)
    for key in EXPIRING:
        assert store.call("PEXPIREAT", key, DEADLINE) == 1
    assert store.call("SCRIPT", "LOAD", SCRIPT) == SCRIPT_NAME.encode()


def assert_intact(store: Connection, prefix: bytes = b"") -> None:
    """It names the keys that differ, since their values are too long to print."""
    strings, hashes = ([key for key in keys if key.startswith(prefix)] for keys in (STRINGS, HASHES))
    for keys in in_batches(strings):
        assert [key for key, value in zip(keys, store.call("MGET", *keys), strict=True) if value != STRINGS[key]] == []
    assert [key for key in hashes if store.hash(key) != list(HASHES[key].items())] == []
    assert {store.call("PEXPIRETIME", key) for key in EXPIRING if key.startswith(prefix)} == {DEADLINE}
    assert store.call("PEXPIRETIME", "still:8") == -1
    assert store.call("EVALSHA", SCRIPT_NAME, 1, "still:city") == b"Tejo"
