"""Producers and consumers that keep a queue busy, and the check that each job arrived exactly once."""

from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from threading import Condition

from cluster import Cluster, until
from failover import Client, NoAnswer, connect
from queues import Queue, done
from redis import Redis

PRODUCERS = ("p0", "p1")
CONSUMERS = ("c0", "c1", "c2")
# How many jobs the producers may add beyond the backlog.
WINDOW = 4


def job_of(producer: str, number: int) -> str:
    return f"{producer}:{number}:".ljust(100, "x")


class Traffic:
    """Consumers leave `backlog` jobs in the queue until the end. With none, they are blocked most of the time."""

    def __init__(self, cluster: Cluster, queue: Queue, backlog: int) -> None:
        self.cluster, self.queue, self.backlog = cluster, queue, backlog
        self.sent = [job_of("backlog", number) for number in range(backlog)]
        # The answers to each consumer's blocking requests.
        self.taken: dict[str, list[str]] = {consumer: [] for consumer in CONSUMERS}
        self.finished: set[str] = set()
        self.is_producing = self.is_consuming = True
        self.changed = Condition()
        with connect(cluster, 0) as store:
            queue.create(store, self.sent)
        self.clients = {name: Client(cluster, place) for place, name in enumerate(PRODUCERS + CONSUMERS)}
        self.pool = ThreadPoolExecutor(len(self.clients))
        self.producers = [self.pool.submit(self.produce, name) for name in PRODUCERS]
        self.consumers = [self.pool.submit(self.consume, name) for name in CONSUMERS]

    def waiting(self) -> int:
        return len(self.sent) - len(self.finished)

    def is_drained(self) -> bool:
        return not self.is_producing and self.waiting() <= 0

    def produce(self, producer: str) -> None:
        for number in count():
            with self.changed:
                self.changed.wait_for(lambda: self.waiting() < self.backlog + WINDOW or not self.is_producing)
                if not self.is_producing:
                    return
                job = job_of(producer, number)
                self.sent.append(job)
                self.changed.notify_all()
            self.apply(producer, partial(self.queue.send, job=job))

    def consume(self, consumer: str) -> None:
        client = self.clients[consumer]
        while self.is_consuming:
            with self.changed:
                self.changed.wait_for(lambda: self.waiting() >= self.backlog or not self.is_producing)
            try:
                deliveries = client.once(partial(self.queue.take, consumer=consumer))
            except NoAnswer:
                deliveries = []
            self.taken[consumer] += [delivery.job for delivery in deliveries]
            for delivery in deliveries or client.until_answered(partial(self.queue.held, consumer=consumer)):
                self.apply(consumer, partial(self.queue.acknowledge, consumer=consumer, delivery=delivery))
                with self.changed:
                    self.finished.add(delivery.job)
                    self.changed.notify_all()

    def apply(self, name: str, request: Callable[[Redis], bool]) -> None:
        """A request may find its work already done only if an earlier attempt went unanswered."""
        client = self.clients[name]
        before = client.unanswered
        assert client.until_answered(request) or client.unanswered > before, f"{request} had no effect"

    def await_that(self, what: str, holds: Callable[[], bool]) -> None:
        def holds_without_failure() -> bool:
            for thread in self.producers + self.consumers:
                if thread.done():
                    thread.result()
            return holds()

        until(f"{what} in {self.queue.name}", holds_without_failure)

    def await_progress(self) -> None:
        goal = len(self.finished) + 20
        self.await_that("more jobs are finished", lambda: len(self.finished) >= goal or self.is_drained())

    def stop_producers(self) -> None:
        with self.changed:
            self.is_producing = False
            self.changed.notify_all()

    def stop(self) -> None:
        self.stop_producers()
        self.is_consuming = False
        self.pool.shutdown()

    def check(self) -> None:
        """Call it after `stop_producers`."""
        while not self.is_drained():
            self.await_progress()
        self.stop()
        self.await_that("the threads have ended", lambda: all(it.done() for it in self.producers + self.consumers))

        deliveries = Counter(job for jobs in self.taken.values() for job in jobs)
        assert [job for job, times in deliveries.items() if times > 1] == [], "jobs were handed out twice"
        for consumer, jobs in self.taken.items():
            numbers = defaultdict(list)
            for producer, number, _ in (job.split(":") for job in jobs):
                numbers[producer].append(int(number))
            assert all(it == sorted(it) for it in numbers.values()), f"{consumer} got jobs out of order"

        for place in range(len(self.cluster.nodes())):
            with connect(self.cluster, place) as store:
                assert Counter(done(store, self.queue)) == Counter(self.sent)
                assert [self.queue.held(store, consumer) for consumer in CONSUMERS] == [[]] * len(CONSUMERS)
                self.queue.assert_drained(store, self.sent)
        unanswered = sum(client.unanswered for client in self.clients.values())
        print(f"{self.queue.name}: {len(self.sent)} jobs arrived once each; {unanswered} requests went unanswered")
