"""Draw the sets of parameters. A shard's seed is the project's, its set's number and its own."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeAlias

from certmpc.arrays import Array
from certmpc.console import say
from certmpc.data import shards
from certmpc.data.sampling import load_distribution
from certmpc.data.scenario_files import SCENARIOS, kept_digest
from certmpc.data.sizes import SIZES, Samples
from certmpc.files import fingerprint, read_json, write_json
from certmpc.project import Project
from certmpc.stamps.keys import code_keys

Draw: TypeAlias = Callable[[int, tuple[int, ...]], Array]  # from a count and a seed


def run(project: Project) -> None:
    params, folder = project.params, project.data / "samples"
    distribution = load_distribution(project.problem, params.distribution, project.context)
    origins = [(project.problem.digest, distribution.description, code) for code in code_keys(project, "sample")]
    samples = Samples(**read_json(project.context / SIZES)) if params.samples.is_open else params.samples
    jobs: dict[str, shards.Job] = {}
    for number, name in enumerate(shards.SETS):
        jobs |= _jobs(name, samples.count(name), lambda: distribution.draw, origins, (params.seed, number))
    sets = {name: {"points": count} for name, count in vars(samples).items()}
    if params.episodes.train:
        sets[shards.VISITED] = {"points": params.episodes.train * params.episodes.steps}
        jobs |= _visits(project, sets[shards.VISITED]["points"])
    made = shards.make_shards(folder, _draw, jobs, params.workers)
    head = {"format": shards.FORMAT, "columns": project.problem.columns, "seed": params.seed}
    write_json(folder / "index.json", head | {"sets": sets, "distribution": distribution.description})
    points = sum(row["points"] for row in sets.values())
    say(f"{points:,} points in {len(jobs)} shards, {len(jobs) - len(made)} of them kept")


def _visits(project: Project, count: int) -> dict[str, shards.Job]:
    from certmpc.simulation.episodes import episodes_of
    from certmpc.simulation.visits import visited_points

    problem, settings, scenarios = project.problem, project.params.episodes, project.context / SCENARIOS
    followed = [kept_digest(project.context), settings.scenario_share] if scenarios.exists() else None
    origins = [(problem.digest, followed, settings.steps, code) for code in code_keys(project, "sample", visits=True)]

    @cache
    def draw() -> Draw:
        """Exact MPC goes through the scenarios once for all shards."""
        return partial(visited_points, episodes_of(problem, project.context, settings))

    return _jobs(shards.VISITED, count, draw, origins, (project.params.seed, len(shards.SETS)))


def _jobs(
    name: str, count: int, draw: Callable[[], Draw], origins: Sequence[object], set_seed: tuple[int, int]
) -> dict[str, shards.Job]:
    """One for each shard of a set. The first of the `origins` gives its key, and the others those that still stand."""

    def arguments(size: int, seed: tuple[int, ...]) -> tuple[Draw, int, tuple[int, ...]]:
        return draw(), size, seed

    jobs = {}
    for index, (shard, size) in enumerate(shards.shard_sizes(name, count).items()):
        seed = (*set_seed, index)
        key, *earlier = (fingerprint(origin, size, seed) for origin in origins)
        jobs[shard] = shards.Job(key, partial(arguments, size, seed), tuple(earlier))
    return jobs


def _draw(draw: Draw, count: int, seed: tuple[int, ...]) -> dict[str, Array]:
    return {"points": draw(count, seed)}
