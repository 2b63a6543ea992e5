name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", run: .ci/run }
          - { python: "3.13", run: make test }
          - { python: "3.11", run: make oldest }
          - { python: "3.11", run: make sanitize }
    name: ${{ matrix.run }} (${{ matrix.python }})
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: ${{ matrix.run }}
