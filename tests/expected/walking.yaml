# A walking robot's centre of mass, which keeps the zero-moment point under moving feet. The numbers follow an
# example in qpmpc; ranges and t_max are assumed. This is the example as its source has it, without a tuning for a loop.
name: walking
dt: 0.1
horizon: 16
t_max: 0.002
t_rel: 1e-3
constants: {height: 0.84, g: 9.81, half_foot: 0.0325}
states:
  com: {range: [-0.01, 0.01], unit: m}
  speed: {range: [-0.04, 0.04], unit: m/s}
  acceleration: {range: [-0.2, 0.2], unit: m/s^2}
inputs:
  jerk: {unit: m/s^3}
disturbances:
  foot: {range: [-0.03, 0.03], preview: true, change: 0.02, unit: m}
dynamics:
  method: zoh
  equations: {com: speed, speed: acceleration, acceleration: jerk}
references:
  com: {range: [-0.09, 0.09]}
cost: {Q: 0, R: 1e-3, Q_terminal: 1}
constraints:
  - {expr: com - height / g * acceleration, bounds: [foot - half_foot, foot + half_foot], tolerance: 1e-4}
