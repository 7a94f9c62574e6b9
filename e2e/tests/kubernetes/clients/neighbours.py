"""Usage: neighbours.py OWN_URL OTHER_URL  The first user tries to reach the second's database, and must not."""

import sys
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import pytest
import redis

own, other = (redis.from_url(url, decode_responses=True) for url in sys.argv[1:])
me, theirs = urlsplit(sys.argv[1]), urlsplit(sys.argv[2]).path.strip("/")
other.set("secret", "gold")
own.set("key", "value")

script = "redis.call('SELECT', ARGV[1]) return redis.call('GET', 'secret')"
for words in [("SELECT", theirs), ("MOVE", "key", theirs), ("EVAL", script, 0, theirs), ("FLUSHALL",), ("MONITOR",)]:
    with pytest.raises(redis.exceptions.NoPermissionError):
        own.execute_command(*words)

for path in ["kv/secret", "kv", "watch"]:
    url = f"http://{me.hostname}:7401/v1/{path}?database={theirs}"
    with pytest.raises(HTTPError, match="403"):
        build_opener(ProxyHandler({})).open(Request(url, headers={"Authorization": f"Bearer {me.password}"}))

listener = own.pubsub()
listener.psubscribe("*")
assert listener.get_message(timeout=60)["type"] == "psubscribe"
assert (other.publish("news", "gold"), own.publish("news", "mine")) == (0, 1)
assert listener.get_message(timeout=60)["data"] == "mine"

own.flushdb()
assert (own.dbsize(), other.get("secret")) == (0, "gold")
