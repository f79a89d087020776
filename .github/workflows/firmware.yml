name: firmware

on:
  push:
    branches: [main, master]
  workflow_dispatch:

concurrency: firmware

permissions:
  contents: read

jobs:
  promote:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    env:
      # Without a shared server, the registry lasts for this job only.
      MLFLOW_TRACKING_URI: ${{ secrets.MLFLOW_TRACKING_URI }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Reproduce
        run: make repro
      - name: Gate
        run: make promote
      - uses: actions/upload-artifact@v4
        with:
          name: firmware
          path: deploy/firmware
          if-no-files-found: error
