"""What the benchmark spends on one entrant, and what it says of an entrant that needs more."""

from certmpc.errors import CertmpcError

COMPILE_SECONDS = 240  # of processor time, for one file
STEP_INSTRUCTIONS = 200_000_000  # in the emulator
SAMPLE_INSTRUCTIONS = 50_000_000  # for a peer's mean over one set of points, and as many again for the worst
MEAN_STEPS = (3, 400)  # the fewest and the most that are emulated for a mean
WORST_STEPS = (2, 40)  # the same for a worst
CONTROLLER_INSTRUCTIONS = 200_000_000  # for one set of points; it tells no iterations, so more steps are emulated
QOCO_ROWS = 1_000  # of the KKT system: generating takes their square, and the code nears a megabyte
CONDENSED_VARIABLES = 150  # beyond them OSQP is tried only in the sparse form


def affordable(instructions: float, limits: tuple[int, int]) -> int:
    """How many steps of that cost are emulated."""
    fewest, most = limits
    return min(max(int(SAMPLE_INSTRUCTIONS / instructions), fewest), most)


class NoFigureError(CertmpcError):
    """Its message stands in the tables, in place of the figure."""
