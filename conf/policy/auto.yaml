# The kind of policy with the least estimated cost, of those that can reach t_max.
plan: auto
dual: auto
