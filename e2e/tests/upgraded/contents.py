"""All that a cluster holds, in a form that can be compared and kept."""

import base64
import hashlib
import json
from typing import Any

from connection import pairs
from deployment import Deployment

# No check uses a higher one.
DATABASES = range(6)

# For each database and key: its type, its deadline and a checksum of its value.
Contents = dict[str, str]


def exported_bytes(line: dict[str, Any], name: str) -> bytes:
    return str(line[name]).encode() if name in line else base64.b64decode(line[f"{name}_base64"])


def netstrings(form: bytes) -> list[bytes]:
    found, start = [], 0
    while start < len(form):
        colon = form.index(b":", start)
        end = colon + 1 + int(form[start:colon])
        found.append(form[colon + 1 : end])
        start = end + 1
    return found


def checksum(kind: str, form: bytes) -> str:
    """A hash of more than 8 MiB is exported in another order than that of its fields."""
    if kind == "hash":
        form = b"".join(b"%d:%s%d:%s" % (len(name), name, len(it), it) for name, it in sorted(pairs(netstrings(form))))
    return hashlib.sha256(form).hexdigest()


def read(cluster: Deployment) -> Contents:
    contents = {}
    for database in DATABASES:
        parts = []
        for line in map(json.loads, cluster.gmu("export", f"--database={database}").splitlines()):
            if "gmu_export_format" in line:
                continue
            parts.append(exported_bytes(line, "value"))
            if not line.get("more_on_next_line"):
                kind = "hash" if line.get("redis_hash") else line.get("redis_type", "string")
                facts = f"{kind} {line.get('expires_unix_millis')} {checksum(kind, b''.join(parts))}"
                contents[name_of(database, exported_bytes(line, "key"))] = facts
                parts = []
    return contents


def name_of(database: int, key: bytes) -> str:
    return f"{database} {key!r}"


def assert_held(cluster: Deployment, expected: Contents) -> None:
    found = read(cluster)
    assert len(expected) > 10_000
    assert sorted(key for key in found.keys() | expected.keys() if found.get(key) != expected.get(key)) == []


def flush(cluster: Deployment) -> None:
    assert cluster.connect(cluster.storage[1]).call("FLUSHALL") == b"OK"
    assert read(cluster) == {}
