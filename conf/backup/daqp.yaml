# DAQP, started from the policy's plan and multipliers; LQR where it finds no solution in time.
# The first compile downloads DAQP's C from PyPI.
_target_: certmpc.backup.daqp.Daqp
iterations: 100 # each adds or drops one constraint row
