file: problems/path_tracking.yaml
scenarios: null
log: null
