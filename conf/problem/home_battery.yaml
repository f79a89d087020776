file: problems/home_battery.yaml
scenarios: null
log: null
