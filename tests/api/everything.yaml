# Every mapping that a problem file can have, but a grid, which excludes equations.
format: 1
name: everything
dt: 1 / 10
horizon: 6
control_horizon: [1, 2]
t_max: 0.05
t_rel: 1e-3
constants: {drag: 0.10, on: 2}
tables:
  most: {at: [1, 2], values: [0.5, 0.25]}
states:
  x: {range: [-1, 1], bounds: [wall - 2, wall + 1], soft: {linear: 1, quadratic: 20}, steps: {to: 4}, unit: m}
  β: {values: [-1, 0, 1], bounds: [null, 3], tolerance: 1e-3, unit: "1.0"}
inputs:
  force: {bounds: [-1, 1 + wall], rate: most(q), range: [-1, 1], target: -load, delay: 1, steps: {every: 2}, unit: N}
  trim:
variables:
  level: {bounds: [-1, 1]}
scheduling:
  q: {range: [1, 2], preview: yes, change: 0.1}
  place: {from: x}
disturbances:
  load: {range: [-0.2, 0.2]}
  wall: {values: [0, 0.5], preview: true}
transfer:
  lagged: {force: {num: [1], den: [2, 1], delay: 0.1}}
definitions:
  loss: drag * q * β
dynamics:
  method: Euler
  equations:
    x: β + trim + lagged
    β: force + load - loss
outputs: {ahead: x + 0.5 * β + 3, push: on * force - level, β: β}
references:
  ahead: {range: [2.5, 3.5], unit: m}
  push: {values: [-0.1, 0.1]}
cost: {Q: [10, 0.1, q], R: [[1, 0.1], [0.1, 5]], R_rate: [1, 0], Q_terminal: 20, linear: 0.01 * force}
constraints:
  - {expr: x + force, bounds: [-.inf, 5], soft: {linear: 3}, steps: {from: 1}}
  - {name: circle, norm: [x, β], at_most: 9, sides: 4}
terminal_constraints:
  - {expr: "max(q, 1.5) * x", bounds: [-4, 4], soft: {quadratic: 2}}
  - {norm: [x, β], at_most: 8}
observer:
  measurements:
    ahead: {noise: 0.01, every: 2, delay: 1}
    speed: {expr: 2 * β, noise: 0.02, unit: m/s}
  unknown: {load: {drift: 0.01}}
  process_noise: {x: 1e-4}
  require: detectable
  offset_free: false
