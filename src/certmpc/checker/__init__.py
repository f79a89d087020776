"""The trusted half of a controller, from the stage form to C. docs/certificate.md derives it.

passes, printing     the statements that give the Lagrangian's gradient, and their C
metric               M <= Hessian, with its proof; the widths of flat inputs
accuracy             what a gap means for the first inputs
domain               the scheduling values for which the proofs hold
trace, transitions   how a rounding error travels through the passes
margins              the bound on all rounding errors
limits, rest         the exact tests: of the inputs' limits, and of a plant at rest on a bound
model                the scheduled coefficients in C
sources, templates   the trusted files
"""
