# The adaptive cruise control of cruise.yaml, with the gap to the car ahead as a hard limit.
# The brakes and their rate are limited, so the car must brake seconds before it reaches that limit. An input that only
# keeps the next state within it comes too late, and so NAME_advance needs more iterations here.
name: braking
dt: 0.1
horizon: 30
t_max: 0.1
t_rel: 1e-3
states:
  distance: {range: [20, 120], unit: m}
  v: {range: [5, 35], bounds: [0, 50], tolerance: 0.01, unit: m/s}
  a: {range: [-3, 2], unit: m/s^2}
inputs:
  demand: {bounds: [-3, 2], rate: [-1, 0.5], unit: m/s^2}
scheduling:
  headway: {range: [1, 2], unit: s}
disturbances:
  v_lead: {range: [10, 35], unit: m/s}
dynamics:
  method: zoh
  equations: {distance: v_lead - v, v: a, a: (demand - a) / 0.5}
outputs: [v]
references:
  v: {range: [15, 35]}
cost: {Q: 0.01, R: 0, R_rate: 1}
constraints:
  - {expr: distance - headway * v, bounds: [10, null], tolerance: 0.05}
