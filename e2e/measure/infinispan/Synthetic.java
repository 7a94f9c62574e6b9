import jakarta.transaction.RollbackException;
import jakarta.transaction.TransactionManager;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;
import java.util.Scanner;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.atomic.LongAdder;
import java.util.stream.IntStream;
import org.infinispan.AdvancedCache;
import org.infinispan.commons.CacheException;
import org.infinispan.configuration.parsing.ParserRegistry;
import org.infinispan.manager.DefaultCacheManager;
import org.infinispan.remoting.transport.Address;

/**
 * The Synthetic workload of `gmu bench` on three Infinispan nodes in one process, which talk over loopback.
 * Each line of input is "CACHE READ_ONLY_SHARE DRIVERS_PER_NODE SECONDS", and the answer is commits a second.
 */
public final class Synthetic {
    private static final int NODES = 3;
    private static final int KEYS_PER_HOME = 50_000 / NODES;
    private static final int VALUE_BYTES = 100;
    private static final String CONFIGURATION = """
        <infinispan>
          <jgroups>
            <stack name="loopback" extends="tcp">
              <TCP bind_addr="127.0.0.1" bind_port="0"/>
              <LOCAL_PING stack.combine="REPLACE" stack.position="MPING"/>
            </stack>
          </jgroups>
          <cache-container>
            <transport stack="loopback"/>
            <distributed-cache name="plain" owners="2">%1$s</distributed-cache>
            <distributed-cache name="l1" owners="2" l1-lifespan="600000">%1$s</distributed-cache>
          </cache-container>
        </infinispan>
        """.formatted("""
        <locking isolation="REPEATABLE_READ" acquire-timeout="100"/>
        <transaction mode="NON_XA" locking="OPTIMISTIC" notifications="false"
                     transaction-manager-lookup="org.infinispan.transaction.lookup.EmbeddedTransactionManagerLookup"/>
        """);

    private final List<AdvancedCache<String, byte[]>> nodes = new ArrayList<>();
    private final List<List<String>> homes = new ArrayList<>();
    private final LongAdder increments = new LongAdder();

    /** As in gmu's run, a home's keys are on its node, and are remote for the node that visits them. */
    private Synthetic(List<DefaultCacheManager> managers, String name) {
        managers.forEach(manager -> nodes.add(manager.<String, byte[]>getCache(name).getAdvancedCache()));
        var topology = nodes.get(0).getDistributionManager().getCacheTopology();
        if (topology.getActualMembers().size() != NODES || topology.getPendingCH() != null) {
            throw new IllegalStateException("the cluster has not settled");
        }
        for (int home = 0; home < NODES; home++) {
            List<Address> owners = List.of(managers.get(home).getAddress(), managers.get((home + 1) % NODES).getAddress());
            var candidates = IntStream.range(0, 100 * KEYS_PER_HOME).mapToObj(number -> "k/" + number);
            homes.add(candidates.filter(key -> topology.getDistribution(key).writeOwners().equals(owners))
                .limit(KEYS_PER_HOME).toList());
            for (String key : homes.get(home)) {
                nodes.get(home).put(key, new byte[VALUE_BYTES]);
            }
        }
    }

    private double measure(double readOnlyShare, int drivers, double seconds) throws Exception {
        long began = System.nanoTime();
        long end = began + (long) (seconds * 1e9);
        List<Callable<Long>> tasks = IntStream.range(0, NODES * drivers)
            .<Callable<Long>>mapToObj(driver -> () -> drive(driver % NODES, readOnlyShare, end)).toList();
        ExecutorService threads = Executors.newFixedThreadPool(tasks.size());
        long commits = 0;
        for (Future<Long> task : threads.invokeAll(tasks)) {
            commits += task.get();
        }
        threads.shutdown();
        return commits / ((System.nanoTime() - began) / 1e9);
    }

    private long drive(int home, double readOnlyShare, long end) throws Exception {
        ThreadLocalRandom random = ThreadLocalRandom.current();
        long commits = 0;
        for (; System.nanoTime() < end; commits++) {
            List<String> visited = homes.get(random.nextDouble() < 0.25 ? (home + 1) % NODES : home);
            boolean isUpdate = random.nextDouble() >= readOnlyShare;
            String[] keys = new String[isUpdate ? 2 : 4];
            for (int place = 0; place < keys.length; place++) {
                keys[place] = visited.get(random.nextInt(visited.size()));
            }
            while (!attempt(nodes.get(home), keys, isUpdate) && System.nanoTime() < end) {
                Thread.onSpinWait();
            }
        }
        return commits;
    }

    private boolean attempt(AdvancedCache<String, byte[]> cache, String[] keys, boolean isUpdate) throws Exception {
        TransactionManager manager = cache.getTransactionManager();
        manager.begin();
        try {
            for (String key : keys) {
                byte[] row = cache.get(key);
                if (isUpdate) {
                    cache.put(key, ByteBuffer.wrap(row.clone()).putLong(0, count(row) + 1).array());
                }
            }
            manager.commit();
        } catch (RollbackException conflict) {
            return false;
        } catch (CacheException failure) {
            // With L1, a read now and then fails inside Infinispan. It counts as an abort.
            manager.rollback();
            return false;
        }
        increments.add(isUpdate ? keys.length : 0);
        return true;
    }

    private void check() {
        long found = IntStream.range(0, NODES)
            .mapToLong(home -> homes.get(home).stream().mapToLong(key -> count(nodes.get(home).get(key))).sum()).sum();
        if (found != increments.sum()) {
            throw new IllegalStateException("the increments come to " + found + ", not " + increments.sum());
        }
    }

    private static long count(byte[] row) {
        return ByteBuffer.wrap(row).getLong(0);
    }

    public static void main(String[] arguments) throws Exception {
        // The nodes' threads would keep the process alive.
        Thread.currentThread().setUncaughtExceptionHandler((thread, failure) -> {
            failure.printStackTrace();
            Runtime.getRuntime().halt(1);
        });
        List<DefaultCacheManager> managers = new ArrayList<>();
        for (int node = 0; node < NODES; node++) {
            managers.add(new DefaultCacheManager(new ParserRegistry().parse(CONFIGURATION), true));
        }
        Thread.sleep(3000);
        Synthetic plain = new Synthetic(managers, "plain");
        Synthetic l1 = new Synthetic(managers, "l1");
        for (Scanner input = new Scanner(System.in); input.hasNextLine(); ) {
            String[] words = input.nextLine().split(" ");
            Synthetic cache = words[0].equals("l1") ? l1 : plain;
            double rate = cache.measure(Double.parseDouble(words[1]), Integer.parseInt(words[2]), Double.parseDouble(words[3]));
            cache.check();
            System.out.println(rate);
        }
        System.exit(0);
    }
}
