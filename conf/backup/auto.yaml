# Where states are limited: a generated solver that keeps the hard limits, and returns to them where it cannot.
# Where only inputs are: the feasible plan that missed its certificate, or clipped LQR.
_target_: certmpc.backup.auto.Auto
iterations: 25 # of the solver, at most; they set its worst time
