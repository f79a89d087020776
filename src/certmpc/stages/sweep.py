"""Train candidates, cheapest first, until the cheapest one that certifies is known."""

from certmpc.project import Project
from certmpc.sweep.search import search


def run(project: Project) -> None:
    search(project)
