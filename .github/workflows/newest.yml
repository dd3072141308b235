name: Newest dependencies
on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:
permissions:
  contents: read
jobs:
  newest:
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.x"] # the oldest that we support, and the newest
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu # the small build of torch
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the check installs the package by cloning this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq --no-install-recommends ngspice
      - run: make newest
