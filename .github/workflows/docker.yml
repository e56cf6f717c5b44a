name: Docker

on: [push, pull_request]

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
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
          sh -c "python3 -m pip install '.[dev]' && python3 -m pytest"
