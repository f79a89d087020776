file: problems/braking.yaml
scenarios: null
log: null
