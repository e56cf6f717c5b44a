name: Docker

on:
  push:
  pull_request:
  workflow_dispatch:
  schedule:
    - cron: "17 3 * * 1"

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    env:
      # Every case runs each week, and on request.
      CASES: ${{ (github.event_name == 'push' || github.event_name == 'pull_request') && '--quick' || '' }}
    steps:
      - uses: actions/checkout@v4
      - name: Build the image
        run: docker build -f docker/Dockerfile -t dolfinx-contact-mg .
      - name: Run the demo
        run: |
          docker run --rm -v "$PWD/results:/contact/results" dolfinx-contact-mg
          test -s results/hertz.png
      - name: Run the tests
        run: >
          docker run --rm --shm-size=1g dolfinx-contact-mg
          sh -c "python3 -m pip install '.[dev]'
          && python3 -m pytest $CASES -m 'not mpiexec' -n auto --dist worksteal
          && python3 -m pytest $CASES -m mpiexec"
