import io.lettuce.core.RedisChannelHandler;
import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisConnectionStateListener;
import io.lettuce.core.RedisException;
import io.lettuce.core.TrackingArgs;
import io.lettuce.core.api.StatefulRedisConnection;
import io.lettuce.core.support.caching.CacheAccessor;
import io.lettuce.core.support.caching.CacheFrontend;
import io.lettuce.core.support.caching.ClientSideCaching;
import java.net.SocketAddress;
import java.util.Map;
import java.util.Scanner;
import java.util.concurrent.ConcurrentHashMap;

/** Prints the value of each key on its input, by way of Lettuce's cache, which is deprecated but its only one. */
@SuppressWarnings("deprecation")
public final class LettuceReader {
    private LettuceReader() {}

    public static void main(String[] arguments) {
        try (RedisClient client = RedisClient.create(arguments[0]);
                CacheFrontend<String, String> cache = cacheOn(client.connect());
                Scanner input = new Scanner(System.in)) {
            while (input.hasNextLine()) {
                try {
                    System.out.println(cache.get(input.nextLine()));
                } catch (RedisException error) {
                    System.out.println("failed: " + error);
                }
            }
        }
    }

    /** By itself, Lettuce keeps its cache when the connection breaks, and does not turn tracking on again. */
    private static CacheFrontend<String, String> cacheOn(StatefulRedisConnection<String, String> connection) {
        Entries entries = new Entries();
        connection.addListener(new RedisConnectionStateListener() {
            @Override
            public void onRedisDisconnected(RedisChannelHandler<?, ?> handler) {
                entries.kept.clear();
            }

            @Override
            public void onRedisConnected(RedisChannelHandler<?, ?> handler, SocketAddress address) {
                connection.async().clientTracking(TrackingArgs.Builder.enabled()).thenRun(entries.kept::clear);
            }
        });
        return ClientSideCaching.enable(entries, connection, TrackingArgs.Builder.enabled());
    }

    /**
     * Lettuce stores a reply on the caller's thread, so the invalidation that follows it can get there first. Here a
     * miss leaves its thread as a placeholder, and the reply is stored only if no invalidation has removed that.
     */
    private static final class Entries implements CacheAccessor<String, String> {
        private final Map<String, Object> kept = new ConcurrentHashMap<>();

        @Override
        public String get(String key) {
            Object found = kept.compute(key, (same, old) -> old instanceof String ? old : Thread.currentThread());
            return found instanceof String value ? value : null;
        }

        @Override
        public void put(String key, String value) {
            kept.replace(key, Thread.currentThread(), value);
        }

        @Override
        public void evict(String key) {
            kept.remove(key);
        }
    }
}
