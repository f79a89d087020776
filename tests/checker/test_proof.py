"""`certmpc prove`: it passes the trusted C, and fails where that is broken."""

import os
import subprocess

import pytest
from support import ROOT, cart

from certmpc.checker.sources import Checker
from certmpc.cli import main
from certmpc.errors import CertmpcError
from certmpc.proof import frama_c
from certmpc.proof.harness import left_out, prove
from certmpc.release.bundle import load_bundle, seal

SECONDS = 120
BREAKS = {
    "index": ("cart_checker.c", "state[(HORIZON + 1) * N_STATES]", "state[HORIZON * N_STATES]", "cart_check.*valid"),
    "uninitialised": ("cart_checker.c", "float squares = 0.0f;", "float squares;", r"initialized\(&squares\)"),
    "no bound test": ("cart_checker.c", "!(cart_abs(now[0]) <= 1.0f)", "0", "force >= -1\n.*force <= 1$"),
    "wide bound test": ("cart_checker.c", "(now[0]) <= 1.0f", "(now[0]) <= 1.0000001f", "force <= 1$"),
    "no clip": ("cart.c", "cart_limit(&point, 0, point.previous, result->u);", "", "force >= -1\n.*force <= 1$"),
    "no end": ("cart.c", "result->gap = FLT_MAX;", "for (;;) {}", "force is finite"),
}
ADVANCE_BREAKS = {
    "no clip": ("cart_limit(&point, 0, point.previous, result->u);", "", "force >= -1\n.*force <= 1$"),
    "believes the memory": ("memory->missed = 0.0f;", "result->u[0] += memory->missed;", "force is finite"),
    "index from the memory": ("int ready = finite;", "int ready = (int)memory->patience;", "cart_advance: `.*patience"),
    "partial reset": ("memory->patience = 0.0f;", "", "cart_reset writes all of the memory$"),
}


@pytest.fixture
def bundle(released):
    return (released / "deploy" / "firmware" / "cart").rename(released / "a bundle, moved")


@pytest.mark.needs("frama-c")
def test_the_trusted_files_pass(tmp_path):
    problem = cart(tmp_path)
    proved = prove(problem, Checker(problem).sources(), SECONDS)
    assert proved[-3:] == ["force is finite", "force >= -1", "force <= 1"]


@pytest.mark.needs("frama-c")
@pytest.mark.parametrize(
    "inputs",
    [
        {"force": {"bounds": [0, 1]}},
        pytest.param(
            {"force": {"bounds": [-1, 0], "rate": 0.5}, "drag": {"bounds": [0, None]}}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_bound_of_zero_is_proved_though_subnormal_inputs_are_flushed(tmp_path, inputs):
    problem = cart(tmp_path, inputs=inputs)
    sources = Checker(problem).sources(advances=True)
    assert "flushed(" in sources["cart.c"]
    proved = prove(problem, sources, SECONDS)
    assert {"force is finite", "force >= {}".format(inputs["force"]["bounds"][0])} <= {*proved}


@pytest.mark.needs("frama-c")
def test_they_pass_with_any_finding_of_an_informed_backup(tmp_path):
    problem = cart(tmp_path, states={"x": {"range": [-1, 1]}, "v": {"range": [-1, 1], "bounds": [-1, 1]}})
    sources = Checker(problem).sources(informs_backup=True)
    assert "CART_BACKUP_UNSOLVED" in sources["cart.c"]
    assert prove(problem, sources, SECONDS)[-3:] == ["force is finite", "force >= -1", "force <= 1"]


@pytest.mark.needs("frama-c")
def test_limits_that_vary_leave_u_finite_and_are_named(tmp_path):
    problem = cart(
        tmp_path,
        control_horizon=2,
        scheduling={"s": {"range": [1, 3]}},
        tables={"most": {"at": [1, 2, 3], "values": [1, 2, 1]}},
        inputs={"force": {"bounds": ["-s", "most(s)"]}},
        dynamics={"method": "euler", "equations": {"x": "v", "v": "(2 + sin(s)) * force"}},
    )
    sources = Checker(problem).sources(advances=True)
    assert "cart_improvise(" in sources["cart.c"]
    assert prove(problem, sources, SECONDS)[-3] == "force is finite"
    assert "the upper bound of force, which varies" in left_out(problem)


@pytest.mark.needs("frama-c")
def test_an_input_with_only_a_rate_that_varies_is_finite(tmp_path):
    problem = cart(tmp_path, disturbances={"w": {"range": [1, 2]}}, inputs={"force": {"rate": "w", "range": [0, 1]}})
    assert prove(problem, Checker(problem).sources(), SECONDS)[-1] == "force is finite"


@pytest.mark.needs("frama-c")
@pytest.mark.parametrize(("file", "good", "bad", "message"), BREAKS.values(), ids=BREAKS)
def test_broken_code_fails(tmp_path, file, good, bad, message):
    problem = cart(tmp_path)
    sources = Checker(problem).sources()
    assert sources[file].count(good) == 1
    with pytest.raises(CertmpcError, match=f"(?s)could not prove.*{message}"):
        prove(problem, sources | {file: sources[file].replace(good, bad)}, SECONDS)


@pytest.mark.needs("frama-c")
def test_advance_passes_with_any_memory(tmp_path):
    problem = cart(tmp_path, states={"x": {"range": [-1, 1]}, "v": {"range": [-1, 1], "bounds": [-1, 1]}})
    *_, bound, advance, reset = prove(problem, Checker(problem).sources(informs_backup=True, advances=True), SECONDS)
    assert (bound, reset) == ("force <= 1", "cart_reset writes all of the memory")
    assert "cart_advance, whatever is in its memory" in advance


@pytest.mark.needs("frama-c")
@pytest.mark.parametrize(("good", "bad", "message"), ADVANCE_BREAKS.values(), ids=ADVANCE_BREAKS)
def test_a_broken_advance_fails(tmp_path, good, bad, message):
    problem = cart(tmp_path)
    sources = Checker(problem).sources(advances=True)
    before, _, after = sources["cart.c"].rpartition(good)
    with pytest.raises(CertmpcError, match=f"(?s)could not prove, of cart_advance.*{message}"):
        prove(problem, sources | {"cart.c": before + bad + after}, SECONDS)


@pytest.mark.needs("frama-c")
def test_nan_takes_the_branch_that_it_takes_in_c():
    takes_nan = {"x < 0": False, "!(x < 0)": True, "(x < 0) == 0": True, "x != x": True, "!(x < 0 || x >= 0)": True}
    functions = "".join(
        f"void then_{i}(float x) {{ if ({test}) {{ /*@ assert !\\is_NaN(x); */ }} }}\n"
        f"void else_{i}(float x) {{ if ({test}) {{}} else {{ /*@ assert !\\is_NaN(x); */ }} }}\n"
        for i, test in enumerate(takes_nan)
    )
    calls = "".join(f"then_{i}(any); else_{i}(any);" for i in range(len(takes_nan)))
    source = f"volatile float any;\n{functions}int main(void) {{ {calls} return 0; }}\n"
    free_of_nan = {p.function for p in frama_c.analyse({"a.c": source}, frama_c.Precision(), SECONDS) if p.proved}
    assert free_of_nan == {f"{'else' if takes else 'then'}_{i}" for i, takes in enumerate(takes_nan.values())}


@pytest.mark.needs("frama-c")
def test_a_negation_that_would_lose_nan_is_refused():
    source = "volatile float x; int main(void) { if (!(x < 0) != 0) { return 1; } return 0; }"
    with pytest.raises(CertmpcError, match="not sound for NaN"):
        frama_c.analyse({"a.c": source}, frama_c.Precision(), SECONDS)


@pytest.mark.needs("frama-c")
def test_a_released_bundle_passes_until_it_is_broken(bundle, capsys):
    assert main(["prove", str(bundle)]) == 0
    assert "no undefined behaviour" in capsys.readouterr().out

    manifest, step = load_bundle(bundle).manifest, bundle / "cart.c"
    step.write_text(step.read_text().replace("cart_limit(point.previous, result->u);", ""))
    seal(bundle, manifest)
    assert main(["prove", str(bundle)]) == 1
    assert "could not prove" in capsys.readouterr().err


@pytest.mark.needs("frama-c")
def test_a_timeout_is_a_failure(bundle, capsys):
    assert main(["prove", str(bundle), "--timeout", "0.01"]) == 1
    assert "did not finish within 0.01 s" in capsys.readouterr().err


def test_without_frama_c_it_says_so(bundle, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["prove", str(bundle)]) == 0
    assert "SKIPPED, nothing is proved" in capsys.readouterr().out


@pytest.mark.needs("make")
def test_make_proves_each_bundle(tmp_path):
    command = tmp_path / ".venv" / "bin" / "certmpc"
    command.parent.mkdir(parents=True)
    command.write_text('#!/bin/sh\necho "$3"\ntest "$3" != deploy/firmware/bad/\n')
    command.chmod(0o755)

    def make(*words):
        line = ["make", "-s", "-f", ROOT / "project.mk", "-o", ".venv/installed", "prove", *words]
        return subprocess.run(line, cwd=tmp_path, env={"PATH": os.environ["PATH"]}, capture_output=True, text=True)

    nothing = make()
    assert nothing.returncode != 0 and "no bundle in deploy/firmware" in nothing.stderr
    for name in ("bad", "good"):
        (tmp_path / "deploy" / "firmware" / name).mkdir(parents=True)
    both, one = make(), make('BUNDLE=it\'s a $b, "c"')
    assert both.returncode != 0 and both.stdout.split() == ["deploy/firmware/bad/", "deploy/firmware/good/"]
    assert (one.returncode, one.stdout) == (0, 'it\'s a $b, "c"\n')
