# A few interior-point iterations by Riccati's recursion, linear in the horizon; a network starts them if that pays.
plan: interior
dual: network
