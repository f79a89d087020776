file: problems/building.yaml
scenarios: null
log: null
