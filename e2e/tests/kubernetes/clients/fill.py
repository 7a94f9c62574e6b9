"""Usage: fill.py URL KEYS BYTES_PER_SECOND  Writes values of 16 KiB, and then reads them back. Any error ends it."""

import random
import sys
import time

import redis

VALUE_BYTES = 16 << 10


def value(number):
    return random.Random(number).randbytes(VALUE_BYTES)


client, keys, rate = redis.from_url(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
began = time.monotonic()
for number in range(keys):
    time.sleep(max(0, began + number * VALUE_BYTES / rate - time.monotonic()))
    client.set(f"fill:{number}", value(number))
for number in range(keys):
    assert client.get(f"fill:{number}") == value(number), number
