"""A data set with every type in each of its encodings, and all that a client can see of it."""

import random

DATABASES = (0, 1, 15)
# Past the limits of the packed encodings, and of one part of an import.
MANY = 2500
# Each width of integer that a packed block has, at both of its ends.
INTEGERS = [sign * 2**bits + step for bits in (3, 7, 12, 15, 23, 31, 62) for sign in (1, -1) for step in (-1, 0)]
# Each width of length.
TEXTS = [b"", b"007", b"-0", b"\xff\x00\r\n", *(b"x" * size for size in (63, 64, 254, 4095, 4096, 16384))]
SCORES = ["-inf", "-1.5", 0, "5e-324", 0.1, 3, 2**53, "1.7976931348623157e308", "inf"]
DEADLINE = 4_102_444_800_123


def flat(pairs):
    return [word for pair in pairs for word in pair]


def commands():
    noise = random.Random(1).randbytes
    names = [f"name:{number}" for number in range(MANY)]
    yield from (("SET", f"string:{place}", value) for place, value in enumerate([*INTEGERS, *TEXTS, noise(70_000)]))
    yield "SET", b"\xff key\x00", "binary"
    yield "SET", "k" * 4096, "longest"
    yield "SETBIT", "bitmap", 100_000, 1
    yield "PFADD", "sparse", "a", "b"
    yield "PFADD", "dense", *names, *range(MANY)
    yield "GEOADD", "places", -9.14, 38.72, "Lisboa"
    yield "RPUSH", "list:small", "a", *INTEGERS
    yield "RPUSH", "list:large", *TEXTS, *names, noise(600_000), *INTEGERS
    yield from (("SADD", f"set:{bits}", 1, -(2 ** (bits - 1))) for bits in (16, 32, 64))
    yield "SADD", "set:small", "a", "", *INTEGERS
    yield "SADD", "set:large", *TEXTS, *names
    yield "ZADD", "zset:small", *flat(zip(SCORES, INTEGERS, strict=False))
    yield "ZADD", "zset:large", *flat(zip(SCORES, TEXTS, strict=False)), *flat(enumerate(names))
    yield "HSET", "hash:small", "", "empty", *flat(enumerate(INTEGERS))
    yield "HSET", "hash:large", *flat(zip(TEXTS, TEXTS, strict=True)), *flat(enumerate(names))

    yield "XGROUP", "CREATE", "stream:empty", "waiting", "$", "MKSTREAM"
    yield "XADD", "stream:drained", "5-5", "f", "v"
    yield "XDEL", "stream:drained", "5-5"
    yield from (("XADD", "stream:odd", f"{2**place}-{99 - place}", "f", text) for place, text in enumerate(TEXTS))
    # Redis 7.0 and the newer servers each store this length in a way that the other cannot read.
    yield "XADD", "stream:disputed", "1-1", "f", "x" * 16378
    yield "XADD", "stream:odd", f"{2**64 - 1}-{2**63}", "f", 1, "f", 2
    yield from (("XADD", "stream:large", f"{n + 1}-0", "job" if n % 7 else "other", n) for n in range(MANY))
    yield "XGROUP", "CREATE", "stream:large", "workers", 0
    yield "XGROUP", "CREATE", "stream:large", "late", "$"
    yield "XGROUP", "CREATECONSUMER", "stream:large", "late", "idle"
    yield from (("XREADGROUP", "GROUP", "workers", who, "COUNT", 150, "STREAMS", "stream:large", ">") for who in "bab")
    yield "XACK", "stream:large", "workers", "2-0"
    yield "XCLAIM", "stream:large", "workers", "a", 0, "3-0", "RETRYCOUNT", 9
    yield "XDEL", "stream:large", "4-0", "1000-0"
    for key in ("string:0", "list:large", "hash:small", "stream:large"):
        yield "PEXPIREAT", key, DEADLINE


def fill(server):
    server.calls(commands())
    server.calls([("SET", "string:0", "one"), ("PEXPIREAT", "string:0", DEADLINE + 1)], database=1)
    server.call("RPUSH", "list:small", "fifteen", database=15)


def encodings(server):
    keys = server.call("KEYS", "*")
    kinds, found = (server.calls((*words, key) for key in keys) for words in (["TYPE"], ["OBJECT", "ENCODING"]))
    return {f"{kind.decode()} {encoding.decode()}" for kind, encoding in zip(kinds, found, strict=True)}


def pairs(words):
    return dict(zip(words[::2], words[1::2], strict=True))


def stream(call, key, has_counters):
    info = pairs(call("XINFO", "STREAM", key, "FULL", "COUNT", 0))
    counters = [b"max-deleted-entry-id", b"entries-added", b"entries-read"] if has_counters else []
    wanted = [b"length", b"last-generated-id", b"entries", b"name", b"last-delivered-id", b"pending", b"seen-time"]

    def chosen(facts):
        return {name: fact for name, fact in facts.items() if name in wanted + counters}

    groups = [pairs(group) for group in info[b"groups"]]
    return chosen(info), [(chosen(group), [chosen(pairs(it)) for it in group[b"consumers"]]) for group in groups]


def contents(server, has_counters=True):
    """Each key's type and value. Redis 6 has no counters in its streams."""
    found = {}
    for database in DATABASES:
        call = server.connection(database).execute_command
        for key in call("KEYS", "*"):
            match kind := call("TYPE", key):
                case b"string":
                    value = call("GET", key)
                case b"list":
                    value = call("LRANGE", key, 0, -1)
                case b"set":
                    value = sorted(call("SMEMBERS", key))
                case b"hash":
                    value = pairs(call("HGETALL", key))
                case b"zset":
                    value = [(name, float(it)) for name, it in pairs(call("ZRANGE", key, 0, -1, "WITHSCORES")).items()]
                case _:
                    value = stream(call, key, has_counters)
            found[database, key] = kind, value, call("PTTL", key) > 0
    return found


def assert_same(target, source, has_counters=True):
    """It names the keys that differ, since their values are too long to print."""
    got, wanted = (contents(server, has_counters) for server in (target, source))
    assert len(wanted) > 0
    assert [key for key in got.keys() | wanted.keys() if got.get(key) != wanted.get(key)] == []


def deadlines(server):
    """How far from where `fill` put them they are, in milliseconds."""
    first = [server.call("PEXPIRETIME", key) - DEADLINE for key in ("string:0", "list:large", "stream:large")]
    return {*first, server.call("PEXPIRETIME", "string:0", database=1) - DEADLINE - 1}
