file: problems/cart_pole.yaml
scenarios: null
log: null
