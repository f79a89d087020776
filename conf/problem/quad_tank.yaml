file: problems/quad_tank.yaml
scenarios: null
log: null
