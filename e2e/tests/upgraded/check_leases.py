"""Read leases on keys that the release wrote."""

from functools import partial

from cluster import until
from connection import Connection, flat
from deployment import Deployment, Node

# Enough that each storage node lacks some.
KEYS = [f"leases:{number}" for number in range(30)]


def read_hits(cluster: Deployment, node: Node, reader: Connection, value: bytes) -> bool:
    """Reads the keys, and says whether the node did so from its cache and asked no other."""

    def counts() -> tuple[float, float]:
        hits = cluster.metric(node, "gmu_cache_hits_total", 'level="fresh"')
        return hits, cluster.metric(node, "gmu_reads_total", 'source="remote"')

    hits, misses = counts()
    assert reader.call("MGET", *KEYS) == [value] * len(KEYS)
    later_hits, later_misses = counts()
    return later_hits > hits and later_misses == misses


def test_fresh_reads_hit_the_cache_and_see_every_write(partitioned: Deployment, store: Connection) -> None:
    readers = [(node, partitioned.connect(node)) for node in partitioned.nodes]
    for turn in range(5):
        for node, reader in readers:
            until("the keys hit", partial(read_hits, partitioned, node, reader, b"%d" % turn))
        revoked = partitioned.total("gmu_leases_revoked_total")
        assert store.call("MSET", *flat((key, turn + 1) for key in KEYS)) == b"OK"
        for _, reader in reversed(readers):
            assert reader.call("MGET", *KEYS) == [b"%d" % (turn + 1)] * len(KEYS)
        assert partitioned.total("gmu_leases_revoked_total") > revoked
