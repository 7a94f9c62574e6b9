"""Usage: command.py URL WORD...  Sends one command, and prints the reply."""

import sys

import redis

print(redis.from_url(sys.argv[1], decode_responses=True).execute_command(*sys.argv[2:]))
