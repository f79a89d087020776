"""The largest problem that is read. Each limit keeps a mistake from costing minutes or gigabytes."""

PROBLEM_FILE_BYTES = 1_000_000
MATRIX_FILE_BYTES = 50_000_000
YAML_NODES = 200_000  # with every alias expanded
NESTING = 40  # of YAML collections, and of brackets in an expression
EXPRESSION_CHARACTERS = 20_000
EXPONENT = 64  # of a power whose base is not a constant
SCHEDULING_OPERATIONS = 500_000  # to multiply out the dynamics
NAME_CHARACTERS = 64

HORIZON = 500
DELAY = 200
STATES = 64
INPUTS = 32
SCHEDULING = 32
GRID_VARIABLES = 2
TABLES = 64
TABLE_POINTS = 1_024  # along one axis
SIGNALS = 64  # disturbances, and outputs
LATE_SAMPLES = 256  # the delays of all measurements together
SAMPLE_SPACING = 10_000  # steps between two samples of a measurement
PLAN = 2_000  # horizon x inputs
TRAJECTORY = 8_000  # horizon x (states + outputs)
ROWS = 8_000  # constraint rows over the horizon
MAGNITUDE = 1e25  # of any number, so that float32 holds it with room to spare
