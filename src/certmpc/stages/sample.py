"""Draw the sets of parameters. A shard's seed is the project's, its set's number and its own."""

from functools import partial

from certmpc.arrays import Array
from certmpc.console import say
from certmpc.data import shards
from certmpc.data.sampling import Distribution, load_distribution
from certmpc.files import fingerprint, write_json
from certmpc.project import Project
from certmpc.stamps.keys import code_keys


def run(project: Project) -> None:
    params, folder = project.params, project.data / "samples"
    distribution = load_distribution(project.problem, params.distribution, project.context)
    origins = [(project.problem.digest, distribution.description, code) for code in code_keys(project, "sample")]
    jobs = {}
    for number, name in enumerate(shards.SETS):
        for index, (shard, size) in enumerate(shards.shard_sizes(name, getattr(params.samples, name)).items()):
            seed = (params.seed, number, index)
            key, *earlier = (fingerprint(origin, size, seed) for origin in origins)
            jobs[shard] = shards.Job(key, partial(tuple, (distribution, size, seed)), tuple(earlier))
    made = shards.make_shards(folder, _draw, jobs, params.workers)
    sets = {name: {"points": count} for name, count in vars(params.samples).items()}
    head = {"format": shards.FORMAT, "columns": project.problem.columns, "seed": params.seed}
    write_json(folder / "index.json", head | {"sets": sets, "distribution": distribution.description})
    say(f"{sum(vars(params.samples).values()):,} points in {len(jobs)} shards, {len(jobs) - len(made)} of them kept")


def _draw(distribution: Distribution, count: int, seed: tuple[int, ...]) -> dict[str, Array]:
    return {"points": distribution.draw(count, seed)}
