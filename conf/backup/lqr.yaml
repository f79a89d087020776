# LQR, clipped to the inputs' bounds and rates.
_target_: certmpc.backup.lqr.Lqr
