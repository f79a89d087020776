# What every user changes. The first six each name a file in their folder under conf/.
problem: icc
policy: auto
sweep: default
trainer: default
target: tc27x
backup: auto

# With confidence 1 - beta, the backup is needed at no more than a share epsilon of the distribution.
epsilon: 1.0e-3
beta: 2.0e-7

seed: 0
samples:
  train: 200000
  validation: 100000
  certification: 200000
  test: 100000 # for the Monte Carlo table
distribution: # weights of a mixture
  uniform: 1.0
  closed_loop: 0.0
  logged: 0.0
  rollout_steps: 50
episodes: # random closed loops: any start, steps of the references and disturbances, sweeps of the scheduling
  train: 250 # of exact MPC; the points that they visit join the training set
  held_out: 5000 # of the compiled C, for the guarantee about episodes
  steps: 200

budgets: # promotion refuses a controller that breaks one; null switches it off
  time_share: 1.0 # the worst step's time, as a share of dt
  rom_bytes: 1000000
  ram_bytes: 112000 # variables and stack
  backup_calls: null # over all closed-loop scenarios
  evidence: stand-in # the least accepted: stand-in, emulated or board
  growth: 1.5 # of instructions and ROM, against the current firmware of the same design

workers: # these never change a result
  count: null # processes; null is one per core
  ray: null # "local", or a Ray cluster's address
