# The checks of .ci/run, on hosted runners. Those have no cgroup v1, so the Kubernetes suite runs on kind.
name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

env:
  CARGO_INCREMENTAL: "0"

jobs:
  code:
    runs-on: ubuntu-24.04
    container: rust:1.95-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 22
      - uses: actions/setup-go@v6
        with:
          go-version-file: e2e/cluster/tools/go.mod
      - uses: azure/setup-helm@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Install the tools
        run: |
          git config --global --add safe.directory "$PWD"
          rustup component add rustfmt clippy
          e2e/cluster/apt-install shellcheck lua-check ieee-data redis-server redis-tools strace python3-venv prometheus prometheus-redis-exporter chromium-headless-shell
      - run: .ci/lint-rest
      - run: .ci/lint-rust
      - run: cargo test --locked --workspace
      - run: e2e/syncs
      - run: e2e/redis
      - run: e2e/applications
      - run: e2e/jobs
      - run: e2e/sources
      - run: e2e/client-caches
      - run: e2e/measure/lint
      - run: helm lint charts/gmu-operator charts/gmu-cluster
      - run: manifests/generate --check
      - run: e2e/services

  kubernetes:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: azure/setup-helm@v4
      - uses: helm/kind-action@v1
        with:
          cluster_name: gmu
      - name: Install the tools
        run: |
          rustup toolchain install 1.95 --profile minimal
          rustup default 1.95
          sudo e2e/cluster/apt-install ieee-data
          helm install metrics-server metrics-server --repo https://kubernetes-sigs.github.io/metrics-server/ \
              --namespace kube-system --set 'args={--kubelet-insecure-tls}' --wait
      - name: Build the image
        run: |
          docker build --tag gmu:test .
          kind load docker-image --name gmu gmu:test
      - run: e2e/kubernetes --context kind-gmu --image gmu:test
