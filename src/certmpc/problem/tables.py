"""The `tables` section."""

from certmpc.problem.document import Entry
from certmpc.problem.matrices import MatrixReader


def define_tables(members: dict[str, Entry], matrices: MatrixReader) -> None:
    for entry in members.values():
        raise entry.error("tables are not read yet")
