import static java.util.concurrent.TimeUnit.SECONDS;
import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertNull;
import static org.springframework.session.FindByIndexNameSessionRepository.PRINCIPAL_NAME_INDEX_NAME;

import java.time.Duration;
import java.util.Set;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import org.junit.Test;
import org.springframework.context.annotation.AnnotationConfigApplicationContext;
import org.springframework.context.annotation.Configuration;
import org.springframework.data.redis.connection.lettuce.LettuceConnectionFactory;
import org.springframework.session.data.redis.RedisIndexedSessionRepository;
import org.springframework.session.data.redis.config.annotation.web.http.EnableRedisIndexedHttpSession;
import org.springframework.session.events.AbstractSessionEvent;

/** Spring Session's indexed repository. Two applications use different nodes of GMU_RESP. */
public class SpringSessionTest {
    /** The clean-up job is off, so only the store itself can say that a session has expired. */
    @Configuration
    @EnableRedisIndexedHttpSession(cleanupCron = "-")
    public static class Sessions {}

    private static AnnotationConfigApplicationContext start(int node, BlockingQueue<String> events) {
        var address = System.getenv("GMU_RESP").split(",")[node].split(":");
        var context = new AnnotationConfigApplicationContext();
        context.registerBean(LettuceConnectionFactory.class,
                () -> new LettuceConnectionFactory(address[0], Integer.parseInt(address[1])));
        context.register(Sessions.class);
        context.addApplicationListener(event -> {
            if (event instanceof AbstractSessionEvent about) {
                events.add(about.getClass().getSimpleName() + " " + about.getSessionId());
            }
        });
        context.refresh();
        return context;
    }

    private static String signIn(RedisIndexedSessionRepository repository, Duration lifetime) {
        var session = repository.createSession();
        session.setAttribute(PRINCIPAL_NAME_INDEX_NAME, "user");
        session.setMaxInactiveInterval(lifetime);
        repository.save(session);
        return session.getId();
    }

    @Test(timeout = 300_000)
    public void anotherApplicationSeesSessionsBeginEndAndExpire() throws Exception {
        var events = new LinkedBlockingQueue<String>();
        try (var first = start(0, new LinkedBlockingQueue<>()); var second = start(1, events)) {
            var writer = first.getBean(RedisIndexedSessionRepository.class);
            var reader = second.getBean(RedisIndexedSessionRepository.class);

            var lasting = signIn(writer, Duration.ofHours(1));
            assertEquals("SessionCreatedEvent " + lasting, events.poll(90, SECONDS));
            var brief = signIn(writer, Duration.ofSeconds(5));
            assertEquals("SessionCreatedEvent " + brief, events.poll(90, SECONDS));
            assertEquals("SessionExpiredEvent " + brief, events.poll(90, SECONDS));
            assertNull(reader.findById(brief));
            assertEquals(Set.of(lasting), reader.findByPrincipalName("user").keySet());

            writer.deleteById(lasting);
            assertEquals("SessionDeletedEvent " + lasting, events.poll(90, SECONDS));
        }
    }
}
