"""Usage: stage.py STAGE  Runs one stage of the checks on the cluster that GMU_UPGRADED describes, in JSON.

The last release writes some data, and this tree's features must then work on it. Whoever owns the cluster takes these
steps, as `test_on_processes.py` and the Kubernetes suite's `releases.rs` do:

1. Start the release, with three storage nodes of 512 MiB and a cache member. Run the stage `release`.
2. Upgrade the nodes one at a time, and let the cluster's version rise. Add the users `shop` (read-write, database 1)
   and `reports` (read-only, database 0). Except under RAM-DUR, set `eviction: Volatile` and `minCopies: 2`.
   Run the stage `risen`.
3. Stop all the nodes, and start them again. Run the stage `restarted`.
"""

import sys
from pathlib import Path

import pytest

# They run in this order. `recording` notes what `restart` then expects, and the last three replace keys of all others.
STAGES = {
    "release": ["writing"],
    "risen": [
        "settings",
        "old_data",
        "log",
        "leases",
        "hot_keys",
        "hashes",
        "collections",
        "blocking",
        "channels",
        "tracking",
        "watches",
        "databases",
        "functions",
        "users",
        "recording",
    ],
    "restarted": ["restart", "backups", "dumps", "eviction"],
}

checks = [str(Path(__file__).with_name(f"check_{name}.py")) for name in STAGES[sys.argv[1]]]
sys.exit(pytest.main(checks))
