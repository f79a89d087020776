_target_: certmpc.training.descent.GapDescent
epochs: 20
batches: 400 # per epoch

# For the policies polish and active_set, in which only the networks learn.
optimizer: soap # or adam, which wants a learning rate of 0.01 and all the batches
most_batches: 120 # of those in an epoch
batch_size: 512
learning_rate: 0.04 # the peak of one cycle
warm_up: 0.2 # the share of epochs that fit the exact solutions, before the gaps become the loss
misfit_weight: 0.02 # what remains of that fit in the loss afterwards
dual_misfit_weight: 0.2 # the same for a network of multipliers, whose fit says which limits bind
hard_share: 0.25 # of each batch, drawn from the points with the largest gaps

# The policy interior is trained through its iterations, by SOAP and with these settings instead.
solver_batch_size: 128
solver_learning_rate: 0.0025 # at first; it falls to 0
solver_hard_share: 0.65 # of each batch, drawn by how far the solver is from a certificate
