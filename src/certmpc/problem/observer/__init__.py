"""The `observer` section, as numbers. docs/observer.md is the reference, and `certmpc.observer` prints the C.

section      reads the keys
design       what the section is lowered to
visibility   what the measurements cannot see
kalman       the steady gains, and the check of their stability
steady       the steady state that holds the references against the disturbances
targets      the cost, measured from that steady state
tabulation   the grid on which a function of scheduling is stored
"""
