"""Run the compiled C and exact MPC through the same scenarios."""

from certmpc.codegen.host import Controller
from certmpc.codegen.sources import read_sources
from certmpc.console import progress, say
from certmpc.files import staged_folder, write_json
from certmpc.project import Project
from certmpc.simulation.loop import exact_mpc, figures, simulate
from certmpc.simulation.plots import plot_loop
from certmpc.simulation.suite import scenarios_for
from certmpc.sweep.runs import winner_run


def run(project: Project) -> None:
    problem, report = project.problem, {}
    controller = Controller(problem, read_sources(project.firmware))
    with staged_folder(project.reports / "closed_loop") as folder:
        for scenario in progress(scenarios_for(problem, project.context), "scenarios"):
            traces = simulate(problem, scenario, controller), simulate(problem, scenario, exact_mpc(problem))
            plot_loop(folder / f"{scenario.name}.png", problem, *traces)
            row = report[scenario.name] = figures(problem, *traces)
            say(
                f"{scenario.name}: {row['backup_calls']} backup calls and {row['constraint_violations']} violations in "
                f"{row['steps']:,} steps; cost {row['cost']:.6g}, with exact MPC {row['cost_exact']:.6g}"
            )
    write_json(project.reports / "closed_loop.json", report)
    write_json(project.reports / "episodes.json", {})
    with winner_run(project) as (tracker, winner):
        tracker.log(winner, [{"closed_loop": report}])
        tracker.attach(winner, project.reports / "closed_loop", "closed_loop")
