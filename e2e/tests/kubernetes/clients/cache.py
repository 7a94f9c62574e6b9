"""Usage: cache.py URL CAPACITY  Writes ten times as many values of 16 KiB as fit, while it reads a tenth of what fits.

Any error ends it, and so does the loss of a key that it reads. It prints how many keys are left.
"""

import sys

import redis

VALUE = b"v" * (16 << 10)

client, capacity = redis.from_url(sys.argv[1]), int(sys.argv[2])
hot = [f"hot:{number}" for number in range(capacity // 10)]
for key in hot:
    client.set(key, VALUE)
for number in range(10 * capacity):
    client.set(f"cold:{number}", VALUE)
    assert client.get(hot[number % len(hot)]) == VALUE, f"a hot key is gone after {number} writes"
print(client.dbsize())
