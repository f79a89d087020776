"""Run the compiled C and exact MPC through the same scenarios, and hold out episodes of the C."""

from typing import Any

from certmpc.codegen.host import Controller
from certmpc.codegen.sources import read_sources
from certmpc.console import say, warn
from certmpc.files import read_json, staged_folder, write_json
from certmpc.pacing.settings import ADVANCE
from certmpc.project import Project
from certmpc.simulation.episodes import Episodes
from certmpc.simulation.failures import exact_failures
from certmpc.simulation.figures import figures
from certmpc.simulation.findings import describe_breaches, describe_tuning
from certmpc.simulation.holdout import hold_out_episodes
from certmpc.simulation.loop import exact_mpc, simulate_all
from certmpc.simulation.plots import plot_loop
from certmpc.simulation.sensing import Firmware
from certmpc.simulation.suite import default_scenarios, own_scenarios
from certmpc.sweep.runs import winner_run

_SEED = 0xE915  # with the project's: no data set has such a seed


def run(project: Project) -> None:
    problem, params, report = project.problem, project.params, {}
    sources = read_sources(project.firmware)
    advances = read_json(project.firmware / "design.json").get("entry") == ADVANCE
    controller = Firmware(Controller(problem, sources), sources, advances)
    own = own_scenarios(problem, project.context)
    misses = "uncertified steps" if advances else "backup calls"
    scenarios = own or default_scenarios(problem)
    ours, exact = (simulate_all(problem, scenarios, policy) for policy in (controller, exact_mpc(problem)))
    with staged_folder(project.reports / "closed_loop") as folder:
        for scenario, trace, theirs in zip(scenarios, ours, exact, strict=True):
            plot_loop(folder / f"{scenario.name}.png", problem, trace, theirs)
            row = report[scenario.name] = figures(problem, trace, theirs)
            say(
                f"{scenario.name}: {row['backup_calls']} {misses} and {row['constraint_violations']} violations in "
                f"{row['steps']:,} steps{describe_breaches(row['broken'])}; cost {row['cost']:.6g}, "
                f"with exact MPC {row['cost_exact']:.6g}"
            )
    write_json(project.reports / "closed_loop.json", report)

    episodes = Episodes(
        problem, exact if own else [], params.episodes.steps, params.episodes.scenario_share, kicked=advances
    )
    held_out = hold_out_episodes(episodes, controller, params.episodes.held_out, params.beta, (params.seed, _SEED))
    held_out["tuning"] = describe_tuning(problem, report, held_out)
    held_out["exact_failures"] = exact_failures(episodes, held_out)
    write_json(project.reports / "episodes.json", held_out)
    say(
        f"{held_out['count']:,} episodes: {held_out['with_backup']['episodes']:,} have {misses}, and "
        f"{held_out['failed']['episodes']:,} break a limit or diverge where exact MPC does not"
    )
    for line in held_out["tuning"]:
        warn(line)
    with winner_run(project) as (tracker, winner):
        tracker.log(winner, [{"closed_loop": _numbers(report), "episodes": _numbers(held_out)}])
        tracker.attach(winner, project.reports / "closed_loop", "closed_loop")


def _numbers(entries: dict[str, Any]) -> dict[str, Any]:
    """Without the lists and the words, which are no metrics."""
    kept = {key: value for key, value in entries.items() if not isinstance(value, list | str)}
    return {key: _numbers(value) if isinstance(value, dict) else value for key, value in kept.items()}
