"""Under `eviction: Volatile`, old keys that have a deadline make room, and the others stay."""

import contents
from connection import Connection
from deployment import Deployment
from old_data import DEADLINE

VALUE = bytes(256 << 10)


def test_idle_old_keys_with_a_deadline_are_evicted(partitioned: Deployment, store: Connection) -> None:
    held = contents.read(partitioned)
    # The nodes hold two copies of each value, so this is twice what fits.
    limits = sum(partitioned.metric(node, "gmu_data_limit_bytes") for node in partitioned.storage)
    for number in range(int(limits) // len(VALUE)):
        assert store.call("SET", f"ballast:{number}", VALUE, "PXAT", DEADLINE) == b"OK"
    assert partitioned.total("gmu_evicted_keys_total") > 0
    # The order is approximate.
    assert len(store.call("KEYS", "eviction:*")) < 10

    store.call("DEL", *store.call("KEYS", "ballast:*"))
    left = contents.read(partitioned)
    assert [key for key, facts in held.items() if facts.split()[1] == "None" and left.get(key) != facts] == []
