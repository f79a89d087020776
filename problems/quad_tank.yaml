# The non-minimum-phase quadruple tank, with the numbers of Akesson's MPCtools. Levels and voltages are distances from
# the operating point. Outputs and limits are taken in the middle of each step. Ranges are assumed.
# The confidence is added here: without it plans ride the limits, and the noisy estimate breaks one in most episodes.
name: quad_tank
dt: 6
horizon: 30
control_horizon: 10
t_max: 0.8
t_rel: 0.0004
constants:
  h10: 8.24441415257276
  h20: 19.01629576919927
  h30: 4.31462580236556
  h40: 8.80652939083585
  T1: 28 / 0.071 * sqrt(2 * h10 / 981)
  T2: 32 / 0.057 * sqrt(2 * h20 / 981)
  T3: 28 / 0.071 * sqrt(2 * h30 / 981)
  T4: 32 / 0.057 * sqrt(2 * h40 / 981)
states:
  h1: {range: [-3, 8], unit: cm}
  h2: {range: [-3, 0.78], unit: cm}
  h3: {range: [-3, 10], unit: cm}
  h4: {range: [-7, 3], unit: cm}
inputs:
  v1: {bounds: [-3, 7], unit: V}
  v2: {bounds: [-3, 7], unit: V}
disturbances:
  d1: {range: [-1, 1], unit: V}
  d2: {range: [-1, 1], unit: V}
definitions:
  mid1: 0.943012169257 * h1 + 0.0756353203095 * h3 + 0.0866300197533 * (v1 + d1) + 0.00903209606266 * (v2 + d2)
  mid2: 0.973225416385 * h2 + 0.0385667381221 * h4 + 0.00456586292146 * (v1 + d1) + 0.108443662636 * (v2 + d2)
  mid3: 0.922093098108 * h3 + 0.224092752723 * (v2 + d2)
  mid4: 0.960904026617 * h4 + 0.229533225772 * (v1 + d1)
dynamics:
  method: zoh
  equations:
    h1: -h1 / T1 + h3 / T3 + 0.25 * 3.33 / 28 * (v1 + d1)
    h2: -h2 / T2 + h4 / T4 + 0.35 * 3.35 / 32 * (v2 + d2)
    h3: -h3 / T3 + 0.65 * 3.35 / 28 * (v2 + d2)
    h4: -h4 / T4 + 0.75 * 3.33 / 32 * (v1 + d1)
outputs: {z1: 0.5 * mid1, z2: 0.5 * mid2}
references:
  z1: {range: [-1, 3], unit: V}
  z2: {range: [-1, 0.3], unit: V}
constraints:
  - {expr: h10 + mid1, bounds: [0, 19.8]}
  - {expr: h20 + mid2, bounds: [0, 19.8]}
  - {expr: h30 + mid3, bounds: [0, 19.8]}
  - {expr: h40 + mid4, bounds: [0, 19.8]}
cost: {Q: [4, 1], R: 0, R_rate: 0.01}
observer:
  measurements:
    y1: {expr: 0.5 * h1, noise: 0.1}
    y2: {expr: 0.5 * h2, noise: 0.1}
  unknown: {d1: {drift: 1}, d2: {drift: 1}}
  process_noise: {h1: 1, h2: 1, h3: 1, h4: 1}
  confidence: 0.999
