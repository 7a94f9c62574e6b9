# shellcheck shell=bash
# Starts a release build of gmu and a redis-server on loopback, which end with the script that sources this.
# It sets gmu, scratch, endpoint, resp_addresses, redis_host and redis_port, and GMU_BINARY for tests in any folder.

hash redis-server redis-benchmark redis-cli 2>/dev/null || {
    echo "${0##*/}: install the packages redis-server and redis-tools" >&2
    exit 1
}
cargo build --release --locked
gmu=${CARGO_TARGET_DIR:-target}/release/gmu
scratch=$(mktemp -d)
started=()
trap 'kill "${started[@]}"; wait; rm -rf "$scratch"' EXIT

# await TEXT FILE
await() {
    timeout 60 bash -c "until grep -qs '$1' '$2'; do sleep 0.05; done" || { cat "$2" >&2 && exit 1; }
}

"$gmu" dev --data-dir "$scratch/data" --base-port 0 --durability none >"$scratch/gmu.log" 2>&1 &
started+=($!)
await Ctrl-C "$scratch/gmu.log"
endpoint=$(sed -n 's/.*GMU_ENDPOINT=//p' "$scratch/gmu.log")
resp_addresses=$(sed -n 's/.*  Redis //p' "$scratch/gmu.log" | paste -sd ,)

# A port that gmu has on 127.0.0.1 is free on the next address.
redis_host=127.0.0.2 redis_port=${endpoint##*:}
# SORT ALPHA follows the locale, and gmu compares bytes.
LC_ALL=C redis-server --bind $redis_host --port "$redis_port" --protected-mode no --save '' --dir "$scratch" >"$scratch/redis.log" &
started+=($!)
await 'Ready to accept' "$scratch/redis.log"
GMU_BINARY=$(realpath "$gmu")
export endpoint resp_addresses GMU_BINARY
