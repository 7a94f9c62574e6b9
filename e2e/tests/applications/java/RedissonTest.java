import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.concurrent.TimeUnit.SECONDS;
import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertFalse;
import static org.junit.Assert.assertTrue;

import java.time.Duration;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.function.Function;
import java.util.stream.IntStream;
import org.junit.AfterClass;
import org.junit.Rule;
import org.junit.Test;
import org.junit.rules.Timeout;
import org.redisson.Redisson;
import org.redisson.api.RLock;
import org.redisson.api.RateType;
import org.redisson.api.RedissonClient;
import org.redisson.config.Config;

/** Redisson's locks, queues and rate limiter, with one client on each node of GMU_RESP. */
public class RedissonTest {
    private static final List<RedissonClient> CLIENTS =
            Arrays.stream(System.getenv("GMU_RESP").split(",")).map(RedissonTest::connect).toList();

    /** It only ends a test that hangs. */
    @Rule public final Timeout patience = Timeout.seconds(90);

    private static RedissonClient connect(String address) {
        var config = new Config();
        config.useSingleServer().setAddress("redis://" + address);
        return Redisson.create(config);
    }

    @AfterClass
    public static void disconnect() {
        CLIENTS.forEach(RedissonClient::shutdown);
    }

    /** Runs a task the given number of times, in six threads and on each node in turn, and returns the results. */
    private static <T> List<T> concurrently(int times, Function<RedissonClient, T> task) throws Exception {
        var tasks = IntStream.range(0, times)
                .<Callable<T>>mapToObj(turn -> () -> task.apply(CLIENTS.get(turn % CLIENTS.size())));
        var pool = Executors.newFixedThreadPool(6);
        try {
            var results = new ArrayList<T>();
            for (var result : pool.invokeAll(tasks.toList())) {
                results.add(result.get());
            }
            return results;
        } finally {
            pool.shutdownNow();
        }
    }

    private static List<Integer> upTo(int count) {
        return IntStream.range(0, count).boxed().toList();
    }

    /** Each holder reads a counter and then writes it, so two holders at once would read the same number. */
    private static void assertExcludes(String name, Function<RedissonClient, RLock> lockOf) throws Exception {
        var seen = concurrently(60, client -> {
            var lock = lockOf.apply(client);
            lock.lock();
            try {
                var counter = client.getAtomicLong(name + ":counter");
                long count = counter.get();
                counter.set(count + 1);
                return (int) count;
            } finally {
                lock.unlock();
            }
        });
        assertEquals(upTo(60), seen.stream().sorted().toList());
        assertFalse(lockOf.apply(CLIENTS.get(0)).isLocked());
    }

    @Test
    public void aLockExcludes() throws Exception {
        assertExcludes("plain", client -> client.getLock("plain"));
    }

    @Test
    public void aFairLockExcludes() throws Exception {
        assertExcludes("fair", client -> client.getFairLock("fair"));
    }

    @Test
    public void aLockPassesOnWhenItsLeaseEnds() {
        CLIENTS.get(0).getLock("leased").lock(500, MILLISECONDS);
        CLIENTS.get(1).getLock("leased").lock();
        assertFalse(CLIENTS.get(0).getLock("leased").isHeldByCurrentThread());
        assertTrue(CLIENTS.get(1).getLock("leased").isHeldByCurrentThread());
    }

    @Test
    public void readersShareALockAndKeepAWriterOut() {
        var readers = CLIENTS.subList(0, 2).stream().map(client -> client.getReadWriteLock("shared").readLock()).toList();
        var writer = CLIENTS.get(2).getReadWriteLock("shared").writeLock();
        readers.forEach(reader -> assertTrue(reader.tryLock()));
        for (var reader : readers) {
            assertFalse(writer.tryLock());
            reader.unlock();
        }
        assertTrue(writer.tryLock());
        assertFalse(readers.get(0).tryLock());
    }

    @Test
    public void aBlockingQueueHandsOverEveryElementInOrder() throws Exception {
        var consumer = CLIENTS.get(1).<Integer>getBlockingQueue("numbers");
        var first = consumer.takeAsync();
        upTo(300).forEach(CLIENTS.get(0).<Integer>getBlockingQueue("numbers")::add);
        var taken = new ArrayList<>(List.of(first.get()));
        while (taken.size() < 200) {
            taken.add(consumer.take());
        }
        assertEquals(100, CLIENTS.get(2).<Integer>getBlockingQueue("numbers").drainTo(taken));
        assertEquals(upTo(300), taken);
    }

    @Test
    public void aPriorityQueueHandsOverItsLeastElementFirst() throws Exception {
        List.of(3, 0, 4, 1, 2).forEach(CLIENTS.get(0).<Integer>getPriorityBlockingQueue("ranked")::add);
        var consumer = CLIENTS.get(1).<Integer>getPriorityBlockingQueue("ranked");
        for (var expected : upTo(5)) {
            assertEquals(expected, consumer.take());
        }
    }

    /** Redisson deprecates this queue in favour of one that only its commercial edition has. */
    @Test
    @SuppressWarnings("deprecation")
    public void aDelayedQueueHoldsAnElementBackUntilItsTime() throws Exception {
        var delayed = CLIENTS.get(0).getDelayedQueue(CLIENTS.get(0).<String>getBlockingQueue("due"));
        long began = System.currentTimeMillis();
        delayed.offer("distant", 3600, SECONDS);
        delayed.offer("near", 1, SECONDS);
        assertEquals("near", CLIENTS.get(1).<String>getBlockingQueue("due").take());
        assertTrue(System.currentTimeMillis() >= began + 1000);
        assertEquals(List.of("distant"), delayed.readAll());
    }

    @Test
    public void allNodesShareOneRateLimit() throws Exception {
        assertTrue(CLIENTS.get(0).getRateLimiter("hourly").trySetRate(RateType.OVERALL, 25, Duration.ofHours(1)));
        var granted = concurrently(90, client -> client.getRateLimiter("hourly").tryAcquire());
        assertEquals(25, granted.stream().filter(Boolean::booleanValue).count());
    }

    @Test
    public void aRateLimiterGivesNewPermitsInTime() {
        assertTrue(CLIENTS.get(0).getRateLimiter("brief").trySetRate(RateType.OVERALL, 2, Duration.ofSeconds(1)));
        long began = System.currentTimeMillis();
        CLIENTS.get(1).getRateLimiter("brief").acquire(2);
        CLIENTS.get(2).getRateLimiter("brief").acquire(2);
        assertTrue(System.currentTimeMillis() >= began + 1000);
    }
}
