# shellcheck shell=bash
# Functions that install what the measurements need into $peers, from the usual registries. Run from the root.

peers=${GMU_E2E_PEERS:-$HOME/.cache/gmu-e2e/peers}
mkdir -p "$peers"
export GMU_E2E_PEERS=$peers PYTHONDONTWRITEBYTECODE=1

# need PROGRAM WHAT_TO_INSTALL
need() {
    hash "$1" 2>/dev/null || {
        echo "${0##*/}: install $2" >&2
        exit 1
    }
}

install_python() {
    need python3 "Python with venv"
    [[ -x $peers/venv/bin/pip ]] || python3 -m venv "$peers/venv"
    "$peers/venv/bin/pip" install --quiet --disable-pip-version-check --requirement e2e/measure/requirements.txt
}

# The drivers of the peers. Any warning fails the build.
build_drivers() {
    need go Go
    hash mvn javac 2>/dev/null || e2e/cluster/apt-install maven default-jdk-headless
    mvn --quiet --batch-mode --file e2e/measure/infinispan/pom.xml dependency:copy-dependencies \
        -Dproject.folder="$peers/maven" -DoutputDirectory="$peers/infinispan"
    javac -Xlint:all,-classfile,-path -Werror -proc:none --release 17 -cp "$peers/infinispan/*" -d "$peers/infinispan" \
        e2e/measure/infinispan/Synthetic.java
    go -C e2e/measure/etcd build -o "$peers/transfers"
    cc -Wall -Wextra -Werror -shared -fPIC -o "$peers/readonly.so" e2e/measure/readonly.c
}

install_redis() {
    e2e/cluster/apt-install redis-server redis-tools
    e2e/cluster/conda-install "$peers/valkey" valkey-server=9
}

install_servers() {
    install_redis
    # The version of the test cluster, but with the compiler's usual optimizations.
    CGO_ENABLED=0 go -C e2e/cluster/tools build -buildvcs=false -o "$peers/etcd-server" go.etcd.io/etcd/server/v3
}

# measure PROGRAM FOLDER [ARGUMENT...]
measure() {
    if [[ -z ${GMU:-} ]]; then cargo build --release --locked; fi
    GMU=$(realpath "${GMU:-${CARGO_TARGET_DIR:-target}/release/gmu}") "$peers/venv/bin/python" "e2e/measure/$1.py" "${@:2}"
}
