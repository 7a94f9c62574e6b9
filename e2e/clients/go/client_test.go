// go-redis, against the nodes in GMU_RESP.
package clients

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

func expect(t *testing.T, wanted string, got any, err error) {
	t.Helper()
	if err != nil || fmt.Sprint(got) != wanted {
		t.Fatalf("expected %s, got %v and the error %v", wanted, got, err)
	}
}

func TestR1GoRedis(t *testing.T) {
	addresses, ctx := strings.Split(os.Getenv("GMU_RESP"), ","), t.Context()
	for _, protocol := range []int{2, 3} {
		one := redis.NewClient(&redis.Options{Addr: addresses[0], Protocol: protocol})
		other := redis.NewClient(&redis.Options{Addr: addresses[1], Protocol: protocol})

		done, err := one.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
			pipe.FlushAll(ctx)
			pipe.Set(ctx, "a", 1, time.Hour)
			pipe.HSet(ctx, "b", "field", "value")
			return nil
		})
		expect(t, "3", len(done), err)
		fields, err := other.HGetAll(ctx, "b").Result()
		expect(t, "map[field:value]", fields, err)
		sum, err := redis.NewScript("return redis.call('INCRBY', KEYS[1], ARGV[1])").Run(ctx, other, []string{"a"}, 4).Int()
		expect(t, "5", sum, err)

		err = one.Watch(ctx, func(tx *redis.Tx) error {
			other.Del(ctx, "a")
			_, err := tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Incr(ctx, "a").Err() })
			return err
		}, "a")
		expect(t, "true", errors.Is(err, redis.TxFailedErr), nil)
		expect(t, "true", errors.Is(one.Get(ctx, "a").Err(), redis.Nil), errors.Join(one.Close(), other.Close()))
	}
}

func TestTheUserInAURLChoosesCachedReads(t *testing.T) {
	options, err := redis.ParseURL("redis://cached:any@" + strings.Split(os.Getenv("GMU_RESP"), ",")[0])
	expect(t, "cached", options.Username, err)
	client := redis.NewClient(options)
	info, err := client.ClientInfo(t.Context()).Result()
	expect(t, "true", err == nil && info.Flags == redis.ClientReadOnly, errors.Join(err, client.Close()))
}
