"""What every check gets."""

import json
import os

import pytest

pytest.register_assert_rewrite("contents", "deployment", "old_data", "processes")

from connection import Connection
from deployment import Deployment


@pytest.fixture
def cluster() -> Deployment:
    return Deployment(json.loads(os.environ["GMU_UPGRADED"]))


@pytest.fixture
def partitioned(cluster: Deployment) -> Deployment:
    """For a check of something that RAM-DUR does not have."""
    if cluster.is_ram_dur:
        pytest.skip("RAM-DUR does not have this feature")
    return cluster


@pytest.fixture
def store(cluster: Deployment) -> Connection:
    """A connection to a storage node."""
    return cluster.connect(cluster.storage[0])


@pytest.fixture
def far(cluster: Deployment) -> Connection:
    """A connection to the cache member."""
    return cluster.connect(cluster.cache)
