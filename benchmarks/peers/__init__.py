"""A bundle against DAQP, OSQP and QOCOGEN. See docs/benchmarks.md."""
