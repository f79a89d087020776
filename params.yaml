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
samples: # points; null follows from epsilon, beta, the share that has a plan and the work to solve one
  train: null
  validation: null
  certification: null
  test: null # for the Monte Carlo table
distribution: # weights of a mixture
  uniform: 1.0
  closed_loop: 0.0
  logged: 0.0
  rollout_steps: 50
episodes: # random closed loops: any start, steps of the references and disturbances, sweeps of the scheduling
  train: 250 # of exact MPC; the points that they visit join the training set
  held_out: 2000 # of the compiled C, for the guarantee about episodes
  steps: 200
  scenario_share: 0.5 # that follow your own scenarios with noise instead, if you have any

# The function that the ECU calls, and so the one that the closed loop and the time budget judge: advance, whose budget
# is fixed and which has a memory, or step, which has none and calls a backup.
entry: advance
advance: # it gets the fewest iterations that break no limit which exact MPC keeps, and meet these goals in episodes
  iterations: null # a number here takes the place of that search
  certified_share: 0.99 # of the steps that have a feasible plan
  excess_cost: 0.01 # over exact MPC's cost, as a share of it

budgets: # promotion refuses a controller that breaks one; null switches it off
  time_share: 1.0 # the worst step's time with the observer's, as a share of dt; advance is fitted into it
  rom_bytes: 1000000
  ram_bytes: 112000 # variables and stack
  backup_calls: null # over all closed-loop scenarios
  violations: 0 # scenarios in which it breaks a hard limit or diverges, and exact MPC does not
  failed_episodes: 0.005 # the share of held-out episodes in which it does so
  exact_failures: 0.1 # the share of episodes without surprises in which exact MPC itself does so
  loop_cost: 1.2 # times that of exact MPC, in each scenario and over the episodes
  evidence: stand-in # the least accepted: stand-in, emulated or board
  growth: 1.5 # of instructions and ROM, against the current firmware of the same design

workers: # these never change a result
  count: null # processes; null is one per core
  ray: null # "local", or a Ray cluster's address
