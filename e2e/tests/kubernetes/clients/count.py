"""Usage: count.py URL STOP_FILE  Threads that share one pool each count up a key, until the file exists.

An error ends it, and so does an increment that is lost or applied twice. It prints the number of increments.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import redis

THREADS = 96
PAUSE_SECONDS = 0.2
LONGEST_SECONDS = 600

client, stop, give_up = redis.from_url(sys.argv[1]), Path(sys.argv[2]), time.monotonic() + LONGEST_SECONDS


def count(thread):
    sent = 0
    while not stop.exists() and time.monotonic() < give_up:
        sent += 1
        reply = client.incr(f"count:{thread}")
        assert reply == sent, f"increment {sent} of thread {thread} gave {reply}"
        # All threads send at the same moments, so the pool keeps a connection for each.
        time.sleep(PAUSE_SECONDS - time.monotonic() % PAUSE_SECONDS)
    return sent


with ThreadPoolExecutor(THREADS) as threads:
    print(sum(threads.map(count, range(THREADS))))
