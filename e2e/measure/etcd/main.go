// Runs the transfers of `gmu bench transfer` on etcd, and prints their rate and latency as JSON.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
)

const accounts = 10_000

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func account(number int) string { return fmt.Sprintf("account/%d", number) }

func balance(value []byte) int { return must(strconv.Atoi(string(value))) }

// One call reads both accounts, from the member's own copy. A second writes them if neither has changed.
func attempt(ctx context.Context, client *etcd.Client, keys [2]string) bool {
	local := etcd.WithSerializable()
	read := must(client.Txn(ctx).Then(etcd.OpGet(keys[0], local), etcd.OpGet(keys[1], local)).Commit())
	var conditions []etcd.Cmp
	var writes []etcd.Op
	for place, amount := range []int{-1, 1} {
		rows := read.Responses[place].GetResponseRange().Kvs
		if len(rows) == 0 {
			return false
		}
		conditions = append(conditions, etcd.Compare(etcd.ModRevision(keys[place]), "=", rows[0].ModRevision))
		writes = append(writes, etcd.OpPut(keys[place], strconv.Itoa(balance(rows[0].Value)+amount)))
	}
	return must(client.Txn(ctx).If(conditions...).Then(writes...).Commit()).Succeeded
}

func drive(ctx context.Context, client *etcd.Client, from, to time.Time) (latencies []time.Duration) {
	for began := time.Now(); began.Before(to); began = time.Now() {
		payer := rand.IntN(accounts)
		keys := [2]string{account(payer), account((payer + 1 + rand.IntN(accounts-1)) % accounts)}
		for !attempt(ctx, client, keys) {
		}
		if ended := time.Now(); ended.After(from) && ended.Before(to) {
			latencies = append(latencies, ended.Sub(began))
		}
	}
	return latencies
}

func main() {
	clients := flag.Int("clients", 64, "how many transfers run at once")
	duration := flag.Duration("duration", 5*time.Second, "how long to measure, after a second of warm-up")
	flag.Parse()
	ctx, cancel := context.WithTimeout(context.Background(), *duration+time.Minute)
	defer cancel()
	client := must(etcd.New(etcd.Config{Endpoints: flag.Args()}))
	for first := 0; first < accounts; first += 100 {
		var writes []etcd.Op
		for number := range 100 {
			writes = append(writes, etcd.OpPut(account(first+number), "0"))
		}
		must(client.Txn(ctx).Then(writes...).Commit())
	}

	from, each := time.Now().Add(time.Second), make([][]time.Duration, *clients)
	var drivers sync.WaitGroup
	for driver := range each {
		drivers.Go(func() { each[driver] = drive(ctx, client, from, from.Add(*duration)) })
	}
	drivers.Wait()

	total := 0
	for _, row := range must(client.Get(ctx, "account/", etcd.WithPrefix())).Kvs {
		total += balance(row.Value)
	}
	if total != 0 {
		log.Fatalf("the balances come to %d, not 0", total)
	}
	latencies := slices.Concat(each...)
	slices.Sort(latencies)
	must(0, json.NewEncoder(os.Stdout).Encode(map[string]any{
		"throughput": float64(len(latencies)) / duration.Seconds(),
		"latency_ms": map[string]float64{"p99": latencies[len(latencies)*99/100].Seconds() * 1e3},
	}))
}
