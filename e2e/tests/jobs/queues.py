"""Two queues that deliver each job exactly once, even if any request may go unanswered.

A producer writes a marker key in the transaction that adds its job, so it can repeat the request until it is answered.
A consumer's request leaves the job in a place of the consumer's own, where it looks when it gets no answer. The job's
effect is an entry in the list `done`, which is written in the transaction that acknowledges the job.
"""

from dataclasses import dataclass
from typing import Any, Protocol

# A redis.Redis. Its own annotations say that every reply may be awaitable, so they cannot be checked.
Store = Any

BLOCK_SECONDS = 1
PAGE = 1000


@dataclass(frozen=True)
class Delivery:
    job: str
    # What names the job in an acknowledgement.
    receipt: str


class Queue(Protocol):
    name: str

    def create(self, store: Store, jobs: list[str]) -> None: ...

    def send(self, store: Store, job: str) -> bool:
        """Says whether this call added the job, and not an earlier one."""

    def take(self, store: Store, consumer: str) -> list[Delivery]:
        """Blocks until there is a job that no consumer has had."""

    def held(self, store: Store, consumer: str) -> list[Delivery]:
        """The jobs that the consumer has taken and not acknowledged."""

    def acknowledge(self, store: Store, consumer: str, delivery: Delivery) -> bool:
        """Says whether this call finished the job, and not an earlier one."""

    def assert_drained(self, store: Store, jobs: list[str]) -> None: ...


def done(store: Store, queue: Queue) -> list[str]:
    key = f"{queue.name}:done"
    return [job for start in range(0, store.llen(key), PAGE) for job in store.lrange(key, start, start + PAGE - 1)]


@dataclass
class ListQueue:
    name: str

    SEND = "return redis.call('SET', KEYS[2], 1, 'NX') and redis.call('RPUSH', KEYS[1], ARGV[1])"
    ACKNOWLEDGE = "return redis.call('LREM', KEYS[1], 1, ARGV[1]) == 1 and redis.call('RPUSH', KEYS[2], ARGV[1])"

    def create(self, store: Store, jobs: list[str]) -> None:
        if jobs:
            assert store.rpush(self.name, *jobs) == len(jobs)

    def send(self, store: Store, job: str) -> bool:
        return bool(store.eval(self.SEND, 2, self.name, f"{self.name}:sent:{job}", job))

    def take(self, store: Store, consumer: str) -> list[Delivery]:
        job = store.blmove(self.name, f"{self.name}:working:{consumer}", BLOCK_SECONDS, "LEFT", "RIGHT")
        return [Delivery(job, job)] if job else []

    def held(self, store: Store, consumer: str) -> list[Delivery]:
        return [Delivery(job, job) for job in store.lrange(f"{self.name}:working:{consumer}", 0, -1)]

    def acknowledge(self, store: Store, consumer: str, delivery: Delivery) -> bool:
        keys = [f"{self.name}:working:{consumer}", f"{self.name}:done"]
        return bool(store.eval(self.ACKNOWLEDGE, 2, *keys, delivery.receipt))

    def assert_drained(self, store: Store, jobs: list[str]) -> None:
        assert store.lrange(self.name, 0, -1) == []


@dataclass
class StreamQueue:
    name: str

    ACKNOWLEDGE = "return redis.call('XACK', KEYS[1], 'all', ARGV[1]) == 1 and redis.call('RPUSH', KEYS[2], ARGV[2])"

    def create(self, store: Store, jobs: list[str]) -> None:
        block = store.pipeline().xgroup_create(self.name, "all", mkstream=True)
        for job in jobs:
            block.xadd(self.name, {"job": job})
        block.execute()

    def send(self, store: Store, job: str) -> bool:
        marker = f"{self.name}:sent:{job}"
        with store.pipeline() as block:
            # Without WATCH, an earlier attempt could still commit between the look at the marker and EXEC.
            block.watch(marker)
            if block.exists(marker):
                return False
            block.multi()
            block.set(marker, 1).xadd(self.name, {"job": job}).execute()
        return True

    def take(self, store: Store, consumer: str) -> list[Delivery]:
        return self.deliveries(store.xreadgroup("all", consumer, {self.name: ">"}, count=3, block=BLOCK_SECONDS * 1000))

    def held(self, store: Store, consumer: str) -> list[Delivery]:
        return self.deliveries(store.xreadgroup("all", consumer, {self.name: "0"}))

    def acknowledge(self, store: Store, consumer: str, delivery: Delivery) -> bool:
        return bool(store.eval(self.ACKNOWLEDGE, 2, self.name, f"{self.name}:done", delivery.receipt, delivery.job))

    def assert_drained(self, store: Store, jobs: list[str]) -> None:
        stored, after = [], "-"
        while page := store.xrange(self.name, after, count=PAGE):
            stored += [fields["job"] for _, fields in page]
            after = f"({page[-1][0]}"
        assert sorted(stored) == sorted(jobs)
        (group,) = store.xinfo_groups(self.name)
        assert (group["pending"], group["entries-read"], group["lag"]) == (0, len(jobs), 0)

    @staticmethod
    def deliveries(reply: Any) -> list[Delivery]:
        return [Delivery(fields["job"], entry) for _, entries in reply for entry, fields in entries]
