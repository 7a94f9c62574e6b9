"""Prints the value of each key on its input, by way of redis-py's cache."""

import sys

import redis
from redis.cache import CacheConfig

client = redis.Redis.from_url(sys.argv[1], protocol=3, cache_config=CacheConfig(), decode_responses=True)
for line in sys.stdin:
    try:
        print(client.get(line.strip()), flush=True)
    except redis.RedisError as error:
        print("failed:", error, flush=True)
