"""Each optional part of the problem format, through every stage."""

import re
import shutil

import fmpy
import numpy as np
import pytest
from projects import firmware, run_stages, tiny_project
from support import ROOT, write_problem
from variants import COMBINED, FEATURES

from certmpc import Design, export_fmu, load_bundle
from certmpc.codegen.sources import needs_libm, read_sources
from certmpc.project import Project
from certmpc.release.bundle import seal
from certmpc.release.gate import Demands, refusals
from certmpc.release.hostile import hostile_test
from certmpc.release.summary import summary


def promoted(folder, problem_file):
    project = tiny_project(folder / "project", problem_file)
    run_stages(project)
    return load_bundle(next(firmware(project).parent.iterdir()))


def assert_sound(bundle):
    sources = read_sources(bundle.folder)
    outcome = hostile_test(bundle.problem, sources, 4000, seed=0)
    assert (outcome.false, outcome.unsafe) == (0, 0)
    assert outcome.certified > 500
    assert not needs_libm(sources)
    assert bundle.manifest["ecu"]["instructions_max"] <= bundle.manifest["ecu"]["instructions_bound"]


@pytest.fixture(scope="module")
def combined(tmp_path_factory):
    folder = tmp_path_factory.mktemp("combined")
    return promoted(folder, write_problem(folder, **COMBINED))


@pytest.mark.xdist_group("combined")
class TestManyFeaturesAtOnce:
    def test_they_reach_firmware_with_no_false_certificate(self, combined):
        assert_sound(combined)

    def test_the_guarantee_the_summary_and_the_report_state_the_allowances(self, combined):
        claim, lines = combined.manifest["certificate"], summary(combined, 1)
        assert (claim["t_rel"], claim["tolerances"]) == (0.01, {"v bounds": 0.001})
        assert "with t_rel 0.01" in lines
        assert "0.001 on v bounds" in lines
        page = re.sub(r"\s+", " ", (combined.folder / "report.html").read_text())
        assert "v bounds to within 0.001" in page
        assert "plus 1% of the optimal cost" in page

    @pytest.mark.parametrize(("key", "understated"), [("t_rel", 0.0), ("tolerances", {})])
    def test_the_gate_refuses_a_manifest_that_hides_an_allowance(self, combined, tmp_path, key, understated):
        project = Project(combined.folder.parents[2])
        demands = Demands(project.params.budgets, project.params.epsilon, project.params.beta, project.build("target"))
        claim = combined.manifest["certificate"] | {key: understated}
        hiding = seal(shutil.copytree(combined.folder, tmp_path / "hiding"), combined.manifest | {"certificate": claim})
        (rule,) = refusals(hiding, demands, None)
        assert f"certificate.{key}" in rule


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_reaches_firmware_with_no_false_certificate(tmp_path, feature):
    assert_sound(promoted(tmp_path, write_problem(tmp_path, **FEATURES[feature])))


@pytest.mark.slow
def test_hidden_states_a_variable_and_a_slack_reach_firmware_under_an_observer(tmp_path):
    changes = FEATURES["transfer"] | FEATURES["shared slack"] | FEATURES["variable"]
    assert_sound(
        promoted(tmp_path, write_problem(tmp_path, **changes, observer={"measurements": {"x": {"noise": 0.01}}}))
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["name_soft", "operating_point", "standstill"])
def test_a_problem_that_once_failed_reaches_firmware(tmp_path, name):
    assert_sound(promoted(tmp_path, ROOT / "tests" / "faults" / f"{name}.yaml"))


@pytest.mark.slow
def test_real_sensors_and_a_logged_scenario_reach_firmware_and_its_fmu(tmp_path):
    sensors = {"compass": {"expr": "yaw", "noise": 0.01, "every": 3, "delay": 2}}
    sensors["swing"] = {"expr": "m + wind - 0.5 * r", "noise": 0.02}
    turn = {"duration": 12, "initial": {"yaw": 3}, "signals": {"yaw_ref": -3, "wind": "log.csv:wind"}}
    (tmp_path / "log.csv").write_text("t,wind\n0,0\n2,0\n2,0.2\n")
    shutil.copyfile(ROOT / "tests" / "faults" / "wrapped_angle.yaml", tmp_path / "boat.yaml")
    design = Design.load(tmp_path / "boat.yaml").replace(
        observer={"measurements": {"yaw": None, **sensors}},
        plants={"lagging": {"equations": {"yaw": "r", "r": "a + wind - 0.5 * r", "a": "(m - a) / 0.002"}}},
        scenarios={"turn": turn | {"plant": "lagging"}},
    )
    bundle = promoted(tmp_path, design.save(tmp_path / "saved" / "boat.yaml"))
    assert_sound(bundle)
    assert (bundle.folder / "evidence" / "scenario_logs" / "log.csv").exists()
    run = design.simulate(bundle)["turn"]
    assert run.uncertified_steps == 0
    assert np.abs(run["yaw"]).min() > 2.9
    assert run["yaw"][-20:] == pytest.approx(-3, abs=0.05)

    export_fmu(bundle, tmp_path / "boat.fmu")
    description = fmpy.read_model_description(str(tmp_path / "boat.fmu"))
    reference = {variable.name: variable.valueReference for variable in description.modelVariables}
    fmu = fmpy.instantiate_fmu(fmpy.extract(str(tmp_path / "boat.fmu"), tmp_path / "fmu"), description, "CoSimulation")
    fmu.setReal([reference["yaw_start"]], [3.0])
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    for k, time in enumerate(run.time):
        fmu.setReal([reference[n] for n in (*sensors, "yaw_ref")], [*(run.measurements[n][k] for n in sensors), -3.0])
        assert fmu.getReal([reference["m"]]) == pytest.approx([run["m"][k]], abs=1e-3)
        fmu.doStep(time, 0.1)
    fmu.freeInstance()
