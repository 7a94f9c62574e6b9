"""Functions on old keys. `check_restart.py` calls the library again."""

from connection import Connection
from deployment import Deployment

LIBRARY = """#!lua name=bank
redis.register_function('withdraw', function(keys, amounts)
    redis.call('RPUSH', keys[2], amounts[1])
    return redis.call('DECRBY', keys[1], amounts[1])
end)
"""


def test_every_node_calls_a_library_that_one_has_loaded(cluster: Deployment, store: Connection) -> None:
    assert store.call("FUNCTION", "LOAD", LIBRARY) == b"bank"
    call = ("FCALL", "withdraw", 2, "functions:balance", "functions:ledger", 10)
    assert [cluster.connect(node).call(*call) for node in cluster.nodes] == [90, 80, 70, 60]
    assert store.call("LRANGE", "functions:ledger", 0, -1) == [b"10"] * 4
