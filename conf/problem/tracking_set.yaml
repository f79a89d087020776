file: problems/tracking_set.yaml
scenarios: null
log: null
