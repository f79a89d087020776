widths: [8, 12, 16, 24, 32, 64, 128]
depths: [1, 2] # hidden layers

# A candidate certifies if t_p + t_d <= t_max on the validation set while it misses at no more than this
# share of the points that the hold-out guarantee will allow it.
margin: 0.5
# Stop after this many candidates in a row that do not beat the best certified one.
patience: 2
# Where the network is only a start, skip a network that adds less than this many refinements' cost to the one before.
spacing: 0.4
# Where the solver is learned too, try the largest network whose weights fit into so many bytes of ROM and that
# costs at most one refinement, and each smaller one that saves this many refinements' cost.
weight_bytes: 32000
learned_spacing: 0.5
# The most refinements: polishing passes per input, active-set steps per entry of the plan, and interior-point iterations.
refinements: {polish: 8, active_set: 4, interior: 40}
# Hard state constraints are tightened by one of these multiples of the checker's margin. So are soft ones with a
# linear penalty, unless there is no hard one and the goals are met without.
tightenings: [0.5, 1, 2, 4, 16, 64]

# Beyond certifying. A candidate that meets both is preferred to a cheaper one that does not.
goals:
  backup_share: 0.05 # of epsilon
  suboptimality_share: 0.0025 # the mean, of t_max

# Candidates are ranked by an estimate from these TriCore instruction counts. They stand here, not under
# target, so that a change of target trains nothing again.
cost:
  _target_: certmpc.policy.cost.CostModel
  multiply_add: 2.3
  neuron: 7
  shift: 36 # of one run of inputs, in a polishing pass
  row: 20 # in the search for the most violated row
