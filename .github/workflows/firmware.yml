# On main or master, this builds the firmware and promotes it. Anywhere else it applies the same gate, and changes nothing.
# Optional secrets: MLFLOW_TRACKING_URI, the team's registry; DVC_CONFIG_LOCAL, the text of a .dvc/config.local
# with the credentials of the DVC remote.
name: firmware

on:
  push:
    branches: [main, master]
  pull_request:
  workflow_dispatch:
    inputs:
      allow_weaker_evidence:
        description: Replace a firmware that was measured better
        type: boolean
        default: false

# A pull request's newer commit cancels the check of its older one. Any other run is alone in its group.
concurrency:
  group: firmware-${{ github.event_name == 'pull_request' && github.ref || github.run_id }}
  cancel-in-progress: true

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  promote:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # Promotions take turns, and are never cut short. Without `queue`, a newer one would cancel the one that waits.
    concurrency:
      group: promote-${{ (github.ref == 'refs/heads/main' || github.ref == 'refs/heads/master') && 'firmware' || github.run_id }}
      queue: max
    env:
      PROMOTE: ${{ github.event_name != 'pull_request' && (github.ref == 'refs/heads/main' || github.ref == 'refs/heads/master') }}
      DVC_NO_ANALYTICS: "1"
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: |
            constraints.txt
            requirements.txt
      - name: Install
        run: |
          make .venv/installed TORCH=cpu
          echo "$PWD/.venv/bin" >> "$GITHUB_PATH"
      - name: Pull what is already built
        # A fork gets no secrets, so it may have to build everything.
        continue-on-error: ${{ github.event.pull_request.head.repo.fork == true }}
        env:
          DVC_CONFIG_LOCAL: ${{ secrets.DVC_CONFIG_LOCAL }}
        run: |
          if [ -n "$DVC_CONFIG_LOCAL" ]; then printf '%s\n' "$DVC_CONFIG_LOCAL" > .dvc/config.local; fi
          if [ -n "$(dvc config core.remote 2> /dev/null)" ]; then dvc pull --allow-missing; fi
      - name: Build the candidate
        env:
          # A check keeps its runs on the runner.
          MLFLOW_TRACKING_URI: ${{ env.PROMOTE == 'true' && secrets.MLFLOW_TRACKING_URI || '' }}
        run: dvc repro package
      - name: Gate
        env:
          MLFLOW_TRACKING_URI: ${{ secrets.MLFLOW_TRACKING_URI }}
          ALLOW_WEAKER: ${{ inputs.allow_weaker_evidence }}
        run: |
          set --
          if [ "$PROMOTE" != true ]; then set -- --check; fi
          if [ "$ALLOW_WEAKER" = true ]; then set -- "$@" --allow-weaker-evidence; fi
          certmpc promote "$@"
      - name: Record and push the results
        if: env.PROMOTE == 'true'
        env:
          MLFLOW_TRACKING_URI: ${{ secrets.MLFLOW_TRACKING_URI }}
        run: |
          dvc commit --force promote
          dvc repro  # any stages of your own
          if [ -n "$(dvc config core.remote 2> /dev/null)" ]; then dvc push; fi
      - if: env.PROMOTE == 'true'
        uses: actions/upload-artifact@v7
        with:
          name: firmware
          path: deploy/firmware
          if-no-files-found: error
      - if: env.PROMOTE == 'true'
        uses: actions/upload-artifact@v7
        with:
          name: dvc-lock # commit it, and `dvc pull` gives what this job built
          path: dvc.lock
          if-no-files-found: error
