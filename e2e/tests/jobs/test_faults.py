"""Jobs through the events in a cluster's life."""

import os
from functools import partial
from signal import SIGKILL, SIGTERM


def test_each_job_arrives_once_through_a_kill_a_scale_out_and_a_rolling_restart(cluster, run_jobs_through):
    cluster.install(os.environ["GMU"])
    cluster.start(*os.environ.get("GMU_JOBS_FLAGS", "").split())
    events = []
    for turn in range(int(os.environ.get("GMU_JOBS_ROUNDS", "1"))):
        events += [partial(cluster.scale, 3)] * (turn > 0)
        events += [partial(cluster.restart, turn % 3, SIGKILL), partial(cluster.scale, 4)]
        events += [partial(cluster.restart, node, SIGTERM) for node in (3, 2, 1, 0)]
    run_jobs_through(events)
