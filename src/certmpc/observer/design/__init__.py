"""The `observer` section, as numbers. It is trusted, since its targets are part of the cost that is certified.

reading      adds the section to a problem
section      reads the keys
numbers      what the section is lowered to
visibility   what the measurements cannot see
kalman       the steady gains, and the check of their stability
varying      the time-varying filter, for missing samples and where no gains are steady
steady       the steady state that holds the references against the disturbances
targets      the cost, measured from that steady state
tabulation   the grid on which a function of scheduling is stored
"""
