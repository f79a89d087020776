file: problems/shell.yaml
scenarios: null
log: null
