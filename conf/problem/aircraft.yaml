file: problems/aircraft.yaml
scenarios: null
log: null
