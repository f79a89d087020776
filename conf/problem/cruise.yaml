file: problems/cruise.yaml
scenarios: null
log: null
