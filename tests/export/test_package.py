"""What the package stage adds to a bundle."""

import pytest
from projects import STAGES, run_stages, tiny_project
from support import write_problem

from certmpc import load_bundle
from certmpc.files import read_json, write_json


@pytest.mark.slow
def test_a_new_bundle_has_its_cmake_file_its_sensors_and_any_episodes(tmp_path):
    sensors = {"measurements": {"position": {"expr": "x", "noise": 0.001}, "v": {"noise": 0.01}}}
    project = tiny_project(tmp_path / "project", write_problem(tmp_path, observer=sensors))
    run_stages(project, STAGES[: STAGES.index("package")])
    episodes = project / "reports" / "episodes.json"
    written = read_json(episodes) if episodes.exists() else {"count": 3}

    write_json(episodes, written)
    run_stages(project, ["package"])
    bundle = load_bundle(project / "build" / "bundle")
    assert bundle.manifest["episodes"] == written
    assert bundle.manifest["observer"] == {"measurements": ["position", "v"]}
    listed = {word for word in (bundle.folder / "CMakeLists.txt").read_text().split() if word.endswith(".c")}
    assert listed == {path.name for path in bundle.folder.glob("*.c")}

    episodes.unlink()
    run_stages(project, ["package"])
    assert "episodes" not in load_bundle(project / "build" / "bundle").manifest
