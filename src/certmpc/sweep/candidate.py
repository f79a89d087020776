"""One job of the sweep: train a candidate's networks, tune its refinements, and store the result."""

import itertools
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from certmpc.assessment.assessor import Assessor, Outcome
from certmpc.console import progress, say
from certmpc.errors import InputError
from certmpc.files import fingerprint, read_json, staged_folder, write_json
from certmpc.paper.minmax import NoSolutionError
from certmpc.policy.networks import load_network, save_network
from certmpc.project import Project, instantiate
from certmpc.sweep import runs
from certmpc.sweep.methods import assessor
from certmpc.tracking import Tracker, connect
from certmpc.training.learner import DivergedError, Networks

FORMAT = 1
RESULT = "candidate.json"


def candidate_folder(project: Project, width: int, depth: int) -> Path:
    return project.models / "candidates" / f"width{width}-depth{depth}"


def run_candidate(config: DictConfig) -> dict[str, Any]:
    """Hydra's task. A candidate that was finished before is not trained again."""
    project, width, depth = Project(Path(config.job.project), config), config.job.width, config.job.depth
    sweep = runs.describe_sweep(project)
    passed_over = tuple(config.job.get("passed_over", ()))
    key, folder = fingerprint(sweep["key"], width, depth, *passed_over), candidate_folder(project, width, depth)
    record = finished(folder, key)
    with connect(project.root, project.problem.name) as tracker:
        if record:
            runs.replay_candidate(tracker, sweep, record, config.job.parent_run)
        else:
            record = {"format": FORMAT, "key": key, "width": width, "depth": depth, "history": []}
            with runs.candidate_run(tracker, sweep, record, config.job.parent_run) as run:
                networks = _train(assessor(project, sweep["key"], passed_over), config, record, tracker, run)
                with staged_folder(folder) as staged:
                    for role, network in networks.items():
                        save_network(staged / f"{role}.npz", network)
                    write_json(staged / RESULT, record)
                runs.log_result(tracker, run, record)
    say(describe(record))
    result: dict[str, Any] = record["result"]
    return result


def describe(record: dict[str, Any]) -> str:
    result, head = record["result"], f"width {record['width']:>3}, depth {record['depth']}"
    head = head if record["width"] else "no network"
    if "failure" in result:
        return f"{head}: {result['failure']}"
    total = "inf" if result["t_p_star"] is None else f"{result['t_p_star'] + result['t_d_star']:.3g}"
    verdict = "certifies" if result["certified"] else "does not certify"
    if "samples" in result:
        return (
            f"{head}: {verdict} on {result['samples']:,} training points: t_p* + t_d* = {total}, "
            f"backup rate {result['backup_rate']:.3%}"
        )
    return (
        f"{head}: {verdict} with {record['structure']['refinements']} refinements: t_p* + t_d* = {total}, "
        f"backup rate {result['backup_rate']:.3%}, estimated cost {result['cost']:,.0f}"
    )


def finished(folder: Path, key: str) -> dict[str, Any] | None:
    try:
        record: dict[str, Any] = read_json(folder / RESULT)
        for role in record["networks"]:
            load_network(folder / f"{role}.npz")
    except InputError:
        return None
    return record if record["key"] == key else None


def _train(judge: Assessor, config: DictConfig, record: dict[str, Any], tracker: Tracker, run: str) -> Networks:
    """Fills in the record."""
    width, depth = record["width"], record["depth"]
    learner = instantiate(config.trainer, "conf/trainer")
    bar = iter(progress(itertools.count(), f"width {width}, depth {depth}", config.trainer.get("epochs")))
    next(bar, None)

    def report(networks: Networks, loss: float) -> None:
        record["history"].append(judge.epoch_metrics(networks) | {"loss": loss})
        tracker.log(run, record["history"][-1:], first_step=len(record["history"]))
        next(bar, None)

    try:
        outcome = judge.fit(learner, width, depth, report)
    except (DivergedError, NoSolutionError) as error:
        outcome = Outcome.failure(str(error))
    record |= {"networks": list(outcome.networks), **outcome.record}
    return outcome.networks
