file: problems/buck.yaml
scenarios: null
log: null
