"""What the benchmark spends on one entrant, and what it says of an entrant that needs more."""

from certmpc.errors import CertmpcError

COMPILE_SECONDS = 240  # of processor time, for one file
STEP_INSTRUCTIONS = 200_000_000  # in the emulator
SAMPLE_INSTRUCTIONS = 50_000_000  # for a peer's mean over one set of points
QOCO_ROWS = 1_000  # of the KKT system: generating takes their square, and the code nears a megabyte
CONDENSED_VARIABLES = 150  # beyond them OSQP is tried only in the sparse form


class NoFigureError(CertmpcError):
    """Its message stands in the tables, in place of the figure."""
