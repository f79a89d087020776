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
  x: {range: [-1, 1], bounds: [wall - 2, wall + 1], soft: {linear: 1, quadratic: 20}, unit: m}
  β: {range: [-1, 1], bounds: [null, 3], tolerance: 1e-3, unit: "1.0"}
inputs:
  force: {bounds: [-1, 1 + wall], rate: most(q), range: [-1, 1], target: -load, delay: 1, unit: N}
  trim:
scheduling:
  q: {range: [1, 2], preview: yes, change: 0.1}
disturbances:
  load: {range: [-0.2, 0.2]}
  wall: {range: [0, 0.5], preview: true}
definitions:
  loss: drag * q * β
dynamics:
  method: Euler
  equations:
    x: β + trim
    β: force + load - loss
outputs: {ahead: x + 0.5 * β + 3, push: on * force, β: β}
references:
  ahead: {range: [2.5, 3.5], unit: m}
  push: {range: [-0.1, 0.1]}
cost: {Q: [10, 0.1, q], R: [[1, 0.1], [0.1, 5]], R_rate: [1, 0], Q_terminal: 20, linear: 0.01 * force}
constraints:
  - {expr: x + force, bounds: [-.inf, 5], soft: {linear: 3}}
terminal_constraints:
  - {expr: "max(q, 1.5) * x", bounds: [-4, 4], soft: {quadratic: 2}}
observer:
  measurements:
    ahead: {noise: 0.01}
    speed: {expr: 2 * β, noise: 0.02, unit: m/s}
  unknown: {load: {drift: 0.01}}
  process_noise: {x: 1e-4}
  require: detectable
  offset_free: false
