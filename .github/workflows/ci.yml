# Provides the toolchains, and leaves every check to .ci/run.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      # .ci/run installs Debian's packages as root.
      image: rust:1.95-bookworm
      # Some suites make network and mount namespaces. Some leave orphans for init to reap.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Install Java, Python and the system tools
        run: |
          apt-get update -qq
          apt-get install -y -qq --no-install-recommends \
            default-jdk-headless maven python3-pip python3-venv iproute2
      - uses: actions/setup-go@v5
        with:
          go-version-file: compat-tests/go.mod
          cache-dependency-path: compat-tests/**/go.sum
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: .ci/run
