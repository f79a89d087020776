file: problems/motor_drive.yaml
scenarios: null
log: null
