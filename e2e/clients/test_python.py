"""redis-py and Django's cache backend, against the nodes in GMU_RESP."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from django.core.cache.backends.redis import RedisCache

URLS = [f"redis://{address}" for address in os.environ["GMU_RESP"].split(",")]


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def nodes(request):
    clients = [redis.from_url(url, protocol=request.param, decode_responses=True, client_name="test") for url in URLS]
    clients[0].flushall()
    clients[0].script_flush()
    return clients


def test_r1_the_greeting_and_plain_commands(nodes):
    assert nodes[0].info()["redis_mode"] == "standalone"
    assert nodes[0].client_getname() == "test"
    assert nodes[0].mset({"a": 1, "b": "città"})
    assert nodes[1].mget("a", "b", "c") == ["1", "città", None]
    assert sorted(nodes[2].scan_iter()) == ["a", "b"]
    assert nodes[0].command()["get"]["arity"] == 2


def test_a_lock_excludes_across_nodes(nodes):
    def work(client):
        for _ in range(10):
            with client.lock("lock", timeout=60, sleep=0.002) as lock:
                client.set("count", int(client.get("count") or 0) + 1)
                assert lock.extend(10) and lock.reacquire() and lock.owned()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, nodes * 2))
    assert nodes[0].mget("count", "lock") == ["60", None]


def test_watched_transfers_keep_their_total(nodes):
    def transfer(pipe):
        source, target = (int(value or 0) for value in pipe.mget("source", "target"))
        pipe.multi()
        pipe.set("source", source - 1).set("target", target + 1)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda client: client.transaction(transfer, "source", "target"), nodes * 20))
    assert nodes[0].mget("source", "target") == ["-60", "60"]


def test_r3_the_commands_of_spring_session_and_rails(nodes):
    assert nodes[0].hset("session:old", mapping={"user": "7", "cart": ""}) == 2
    assert nodes[0].pexpire("session:old", 600_000) and nodes[1].rename("session:old", "session:new")
    assert nodes[2].hgetall("session:new") == {"user": "7", "cart": ""}
    assert nodes[2].ttl("session:new") > 0

    assert nodes[0].pipeline(transaction=False).incrby("views", 2).expire("views", 600, nx=True).execute() == [2, True]
    assert not nodes[1].expire("views", 5, nx=True)
    assert nodes[2].getdel("views") == "2"
    assert nodes[0].unlink("session:new", "views") == 1


def test_r3_a_rate_limiter_recovers_from_noscript(nodes):
    limit = nodes[0].register_script(
        "local n = redis.call('INCR', KEYS[1] .. ':window') redis.call('EXPIRE', KEYS[1] .. ':window', 600) return n"
    )
    with pytest.raises(redis.exceptions.NoScriptError):
        nodes[1].evalsha(limit.sha, 1, "user")
    assert limit(keys=["user"]) == 1
    assert nodes[1].evalsha(limit.sha, 1, "user") == 2


def test_a_pool_of_the_cached_user_reads_its_own_logouts():
    """Django writes through the first URL's pool, and reads through another's."""
    url = URLS[0].replace("//", "//cached:any@")
    assert redis.from_url(url).client_info()["flags"] == "r"
    cache = RedisCache([url, url], {})
    for session in (f"session-{number}" for number in range(60)):
        cache.set(session, "logged in")
        assert [cache.get(session), cache.get(session)] == ["logged in"] * 2
        assert cache.delete(session)
        assert cache.get(session) is None


def test_r3_the_cache_backend_of_django():
    cache = RedisCache(URLS, {})
    assert cache.clear()
    rows = {f"row-{number}": {"number": number} for number in range(200)}
    assert cache.set_many(rows, timeout=600) == []
    assert cache.get_many(rows) == rows
    assert cache.add("count", 1) and not cache.add("count", 5)
    assert cache.incr("count", 2) == 3 and cache.touch("count", None)
    cache.delete_many(rows)
    assert cache.get_many(rows) == {}

    cache.set("brief", "value", timeout=1)
    give_up = time.monotonic() + 60
    while cache.has_key("brief"):
        assert time.monotonic() < give_up
        time.sleep(0.05)
    assert cache.get("count") == 3
