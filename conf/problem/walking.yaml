file: problems/walking.yaml
scenarios: null
log: null
