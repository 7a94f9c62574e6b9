# shellcheck shell=bash
# Functions that install the applications into $applications, from the usual registries. Run from the root.

applications=${GMU_E2E_APPLICATIONS:-$HOME/.cache/gmu-e2e/applications}
mkdir -p "$applications"
export GMU_E2E_APPLICATIONS=$applications PYTHONDONTWRITEBYTECODE=1

install_python_applications() {
    [[ -x $applications/venv/bin/pip ]] || python3 -m venv "$applications/venv" || {
        echo "${0##*/}: install Python with venv" >&2
        exit 1
    }
    "$applications/venv/bin/pip" install --quiet --disable-pip-version-check \
        --requirement e2e/tests/applications/python/requirements.txt
}

# Node.js finds packages only in the folders above a program, so programs run from copies in $applications/node.
install_node_applications() {
    hash npm 2>/dev/null || {
        echo "${0##*/}: install Node.js with npm" >&2
        exit 1
    }
    mkdir -p "$applications/node"
    rm -f "$applications"/node/*.mjs
    cp e2e/tests/applications/node/* e2e/measure/*.mjs "$applications/node"
    npm install --prefix "$applications/node" --silent --no-audit --no-fund
}

install_ruby_applications() {
    e2e/cluster/apt-install ruby-sidekiq ruby-minitest
}

install_java_applications() {
    hash mvn javac 2>/dev/null || e2e/cluster/apt-install maven default-jdk-headless
    rm -rf "$applications/java"
    mvn --quiet --batch-mode --file e2e/tests/applications/java/pom.xml dependency:copy-dependencies \
        -Dproject.folder="$applications/maven" -DoutputDirectory="$applications/java"
}

# Any warning is a failure.
compile_java() {
    javac -Xlint:all,-classfile,-path -Werror -proc:none --release 17 -cp "$applications/java/*" -d "$applications/java" "$1"
}
