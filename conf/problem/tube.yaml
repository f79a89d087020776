file: problems/tube.yaml
scenarios: null
log: null
