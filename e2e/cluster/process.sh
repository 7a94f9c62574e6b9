# shellcheck shell=bash
# Starting, awaiting and giving up on processes.

die() {
    echo "cluster: $*" >&2
    exit 1
}

# daemon LOG COMMAND...
daemon() {
    local log=$1
    shift
    "$@" >"$log" 2>&1 &
}

# eventually WHAT COMMAND...: retries COMMAND, and dies with its last words after three minutes.
eventually() {
    local what=$1 give_up=$((SECONDS + 180)) output
    shift
    until output=$("$@" 2>&1); do
        ((SECONDS < give_up)) || die "gave up waiting for $what: $output"
        sleep 0.3
    done
}

await_api_server() { eventually "the API server" kubectl --request-timeout 5s get --raw /readyz; }
