"""The offline guarantee and the Monte Carlo table, both of the compiled C."""

from dataclasses import asdict

from certmpc.codegen.host import Controller
from certmpc.codegen.sources import read_sources
from certmpc.console import progress, say
from certmpc.data.shards import DataSet, read_index
from certmpc.errors import CertmpcError
from certmpc.files import read_json, staged_folder, write_json
from certmpc.guarantee.holdout import Guarantee, hold_out, order
from certmpc.guarantee.judge import judge
from certmpc.guarantee.plots import write_tails
from certmpc.guarantee.tally import Tally
from certmpc.project import Project
from certmpc.release.bundle import claim_of
from certmpc.sweep.key import has_other_judges
from certmpc.sweep.runs import SWEEP, winner_run

_TRAIN_AGAIN = (
    "The stored weights were chosen with an earlier checker, so first train again with this one: delete the folder "
    "models, and run `dvc repro`. The samples, the solutions and the firmware stay meanwhile"
)


def run(project: Project) -> None:
    problem, params = project.problem, project.params
    controller, sweep = Controller(problem, read_sources(project.firmware)), read_json(project.models / SWEEP)
    record = sweep["candidates"][sweep["winner"]]
    if "a_priori" in record:
        from certmpc.paper.assessor import certify_a_priori  # it loads Torch

        guarantee: Guarantee = certify_a_priori(project, record, controller)
        advice = f"training points. Remove width {record['width']} from conf/sweep/{params.sweep}.yaml"
    else:
        guarantee = _hold_out(project, controller)
        advice = (
            f"fresh points. Lower the margin in conf/sweep/{params.sweep}.yaml, and change the seed so that the next "
            "points are fresh too"
        )
    claim = f"t_p* + t_d* = {guarantee.t_p:.4g} + {guarantee.t_d:.4g}"
    if not guarantee.certified:
        if has_other_judges(project):
            advice += f"\n{_TRAIN_AGAIN}"
        raise CertmpcError(
            f"not certified: {claim} is over t_max = {problem.t_max:g} on {guarantee.samples:,} {advice}"
        )
    test = _tallied(project, controller, "test", Tally(problem.t_max, limits=(guarantee.t_p, guarantee.t_d)))
    figures = {"certificate": asdict(guarantee), "monte_carlo": test.table()}
    distribution = read_index(project.data / "samples")["distribution"]
    with staged_folder(project.reports / "certificate") as folder:
        write_tails(folder, test, params.epsilon)
        claimed = figures["certificate"] | {"distribution": distribution} | claim_of(problem)
        write_json(folder / "figures.json", figures | {"certificate": claimed})
    write_json(project.reports / "certificate.json", figures)
    with winner_run(project) as (tracker, winner):
        tracker.log(winner, [figures])
        tracker.attach(winner, project.reports / "certificate", "certificate")
    say(f"certified: {claim} <= {problem.t_max:g}; the backup is needed at {test.backup_rate:.4%} of the test set")


def _hold_out(project: Project, controller: Controller) -> Guarantee:
    params, t_max = project.params, project.problem.t_max
    count = read_index(project.data / "samples")["sets"]["certification"]["points"]
    keep = max(1, order(count, params.epsilon / 2, params.beta / 2))
    held_out = _tallied(project, controller, "certification", Tally(t_max, keep))
    primal, dual = held_out.largest.values()
    return hold_out(primal, dual, held_out.points, t_max, params.epsilon, params.beta)


def _tallied(project: Project, controller: Controller, name: str, tally: Tally) -> Tally:
    data_set = DataSet(project.data, name)
    for points, solutions in progress(data_set, name, len(data_set.shards)):
        tally.add(judge(project.problem, points, solutions.cost, controller(points)), solutions.cost)
    if tally.false:
        raise CertmpcError(f"the checker's claim is false at {tally.false:,} {name} points; do not use this C")
    return tally
