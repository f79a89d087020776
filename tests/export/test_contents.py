"""What an FMU holds, for every kind of bundle and every platform."""

import io
import re
import struct
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from bundles import HOST, bundle_of, imported, outputs_of, unpacked
from elftools.elf.elffile import ELFFile
from fmpy.build import build_platform_binary
from fmpy.validation import validate_fmu
from projects import contents
from support import COMPILERS, ROOT, STRICT, cart, structure_of, uniform
from tools import lacking

from certmpc import load_bundle
from certmpc.backup.daqp import Daqp
from certmpc.backup.daqp.library import DownloadError, distribution
from certmpc.cli import main
from certmpc.codegen.sources import needs_libm, read_sources
from certmpc.errors import InputError
from certmpc.export.binaries import PLATFORMS
from certmpc.export.fmu import export_fmu

HEADERS = Path(fmpy.__file__).parent / "c-code"
APPLIED = ["use_applied", "force_applied", "trim_applied"]


def assert_first_samples(bundle, folder, count=20):
    """Any point is a first sample, since the past inputs are parameters."""
    points = uniform(bundle.problem, count)
    with imported(folder) as importer:
        for point, wanted in zip(points, outputs_of(bundle(points)), strict=True):
            importer.start(dict(zip(importer.signals() + importer.names("parameter"), point, strict=True)))
            assert importer.get(*importer.names("output")) == wanted.tolist()
            importer.fmu.reset()


def test_variables_have_the_names_and_units_of_the_problem(rig, fmu):
    description = fmpy.read_model_description(fmu)
    found = {v.name: (v.causality, v.unit, v.start) for v in description.modelVariables}
    assert list(found) == [*rig.parameters, "force", "trim", "status", "gap", "time", *APPLIED]
    assert [v.valueReference for v in description.modelVariables] == list(range(len(found)))
    assert found["force_applied"] == ("input", "N", "0.0")
    assert found["v"] == ("input", "m/s", "0.0")
    assert found["drag"] == ("input", None, "1.25")
    assert found["force_prev_3"] == ("parameter", "N", "0.0")
    assert found["force"] == ("output", "N", None)
    assert all(variable.description for variable in description.modelVariables)
    for name, text in read_sources(rig.folder).items():
        assert (fmu / "sources" / name).read_text() == text


def test_the_default_experiment_has_the_step_that_the_manual_advises(rig, fmu):
    (parts,) = set(re.findall(r"`dt / (\d+)`", (ROOT / "docs" / "export.md").read_text("utf-8")))
    assert float(fmpy.read_model_description(fmu).defaultExperiment.stepSize) == rig.problem.dt / int(parts)


@pytest.mark.parametrize("fmi", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_odd_names_and_units_stay_text(tmp_path, fmi):
    units = ['<a href="x">&amp;', "°C */ %s ??/", "a\x01\n\tb\ufffe"]
    states = {"gap": units[0], "time": units[1], "β": units[2], "gap_": "", "RAND_MAX": "", "status": ""}
    problem = cart(
        tmp_path,
        name="fmi2" if fmi == 2 else "state",
        horizon=2,
        states={name: {"range": [-1, 1]} | ({"unit": unit} if unit else {}) for name, unit in states.items()},
        inputs={"int": {"bounds": [-1, 1]}, "w_0": {"bounds": [-1, 1]}},
        disturbances={"w": {"range": [-1, 1], "preview": True}},
        dynamics={
            "method": "discrete",
            "equations": {name: f"{name} / 2 + int + w_0 * w_0_gain + w" for name in states},
        },
        constants={"w_0_gain": 0.3},
        cost={"Q": 1, "R": 1},
    )
    bundle = bundle_of(problem, tmp_path / "bundle")
    folder = unpacked(bundle, tmp_path, fmi)
    variables = fmpy.read_model_description(folder).modelVariables
    inputs = ["gap", "time_", "β", "gap_", "RAND_MAX", "status", "w_0_", "w_1"]
    assert [v.name for v in variables] == [*inputs, "int", "w_0", "status_", "gap__", "time"]
    assert [v.unit for v in variables[:3]] == [*units[:2], "a b"]
    assert_first_samples(bundle, folder)
    assert "'gap', so one is 'gap__'" in export_fmu(bundle, tmp_path / "again.fmu", fmi, platforms=())


@pytest.mark.parametrize("fmi", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_command_writes_every_platform_for_a_bundle_of_an_earlier_release(released, fmi, tmp_path, capsys):
    bundle, file = load_bundle(next(released.glob("deploy/firmware/*/"))), tmp_path / "new folder" / "cart.fmu"
    assert main(["export", str(bundle.folder), "--fmu", str(file), *["--fmi", "3"] * (fmi == 3)]) == 0
    assert f"FMI {fmi}.0" in capsys.readouterr().out
    assert validate_fmu(str(file)) == []
    assert_first_samples(bundle, fmpy.extract(file, tmp_path / "unpacked"))

    with zipfile.ZipFile(file) as archive:
        found = {name.split("/")[1]: archive.read(name) for name in archive.namelist() if name.startswith("binaries/")}
    intel = ["linux64", "win64", "darwin64"] if fmi == 2 else ["x86_64-linux", "x86_64-windows", "x86_64-darwin"]
    arm = ["aarch64-linux", "aarch64-windows", "aarch64-darwin"]
    assert sorted(found) == sorted(intel + arm)
    linux, windows, darwin = ([found[folder] for folder in pair] for pair in zip(intel, arm, strict=True))
    if fmi == 2:
        assert struct.unpack_from(">II", darwin[0]) == (0xCAFEBABE, 2)
        slices = [darwin[0][at : at + size] for _, _, at, size, _ in struct.iter_unpack(">5I", darwin[0][8:48])]
        assert slices[1] == darwin[1]
        darwin = slices
    assert [struct.unpack_from("<II", file) for file in darwin] == [(0xFEEDFACF, 0x1000007), (0xFEEDFACF, 0x100000C)]
    assert all(b"/usr/lib/libSystem.B.dylib" in file for file in darwin)
    assert [struct.unpack_from("<H", file, file.index(b"PE\0\0") + 4)[0] for file in windows] == [0x8664, 0xAA64]
    assert [ELFFile(io.BytesIO(file)).get_machine_arch() for file in linux] == ["x64", "AArch64"]

    standard = set(
        re.findall(rf"#define (fmi{fmi}\w+) +fmi{fmi}FullName", (HEADERS / f"fmi{fmi}Functions.h").read_text())
    )
    for file in linux:
        exported, needed = symbols(file)
        assert exported <= standard
        assert len(exported) == {2: 34, 3: 75}[fmi]  # FMI 2 leaves out the functions of model exchange
        assert needed <= {"calloc", "free", "memcpy", "memmove", "memset", "strlen"}


def symbols(library):
    table = [s for s in ELFFile(io.BytesIO(library)).get_section_by_name(".dynsym").iter_symbols() if s.name]
    needed = {symbol.name for symbol in table if symbol["st_shndx"] == "SHN_UNDEF"}
    return {symbol.name for symbol in table} - needed, needed


@pytest.mark.needs("gcc")
def test_fmpy_builds_the_sources(rig, fmi, tmp_path):
    folder = unpacked(rig, tmp_path, fmi, platforms=())
    assert not (folder / "binaries").exists()
    options = {"CMAKE_COMPILE_WARNING_AS_ERROR:BOOL": "ON"}
    build_platform_binary(folder, configuration="Debug", all_warnings=True, cmake_options=options)
    if HOST.processor == "x86_64":  # elsewhere compilers differ in their use of fused multiply-add
        assert_first_samples(rig, folder)


@pytest.mark.parametrize("compiler", COMPILERS, ids=lambda words: words[-1])
def test_the_wrapper_compiles_cleanly_with_and_without_the_headers_of_the_standard(observed, fmi, compiler, tmp_path):
    wrapper = unpacked(observed, tmp_path, fmi, platforms=()) / "sources" / f"cart-fmi{fmi}.c"
    user = tmp_path / "user.c"
    user.write_text(f'#include "{wrapper}"\nfmi{fmi}DoStepTYPE *step = fmi{fmi}DoStep; /* a type of the header */\n')
    for words in ([wrapper], ["-isystem", HEADERS, user]):
        subprocess.run([*compiler, *STRICT, "-c", *words, "-o", tmp_path / "wrapper.o"], check=True)


@pytest.mark.slow
def test_the_daqp_backup_comes_with_its_licence(tmp_path):
    try:
        licence = distribution()["LICENSE"]
    except DownloadError as error:
        lacking(str(error))
    bundle = bundle_of(cart(tmp_path), tmp_path / "bundle", Daqp(100))
    folder = unpacked(bundle, tmp_path, 3, PLATFORMS)
    assert (folder / "documentation" / "licenses" / "LICENSE.daqp").read_text() == licence
    assert "LICENSE.daqp" in (folder / "documentation" / "licenses" / "license.txt").read_text()
    assert_first_samples(bundle, folder)


@pytest.mark.slow
def test_a_radial_network_needs_no_libm_on_any_platform(tmp_path):
    from certmpc.checker.sources import Checker
    from certmpc.codegen.export import export_onnx
    from certmpc.codegen.kernels import compile_network, network_source
    from certmpc.controller import controller_sources
    from certmpc.paper.radial import RadialBasis

    problem, random = cart(tmp_path), np.random.default_rng(0)
    structure = structure_of(problem, "plain", "network")
    width = structure.n_features(problem)
    networks = {}
    for role, size in structure.networks(problem).items():
        network = RadialBasis(random.normal(size=(5, width)), np.full(width, 0.2), random.normal(size=(5, size)) / 9)
        networks[role] = compile_network(export_onnx(network, np.ones((2, width), np.float32)), f"cart_{role}")
    sources = controller_sources(Checker(problem), structure) | network_source("cart", networks)
    assert needs_libm(sources)
    bundle = bundle_of(problem, tmp_path / "bundle", sources=sources)
    folder = unpacked(bundle, tmp_path, 3, PLATFORMS)
    assert all("sqrtf" not in symbols(path.read_bytes())[1] for path in folder.glob("binaries/*/*.so"))
    assert_first_samples(bundle, folder)


@pytest.mark.parametrize("platforms", [[HOST], pytest.param(PLATFORMS, marks=pytest.mark.slow)], ids=["host", "all"])
def test_an_old_model_gets_its_functions_from_the_libm_of_the_system(trigonometric, platforms, tmp_path):
    folder = unpacked(trigonometric, tmp_path, 2, platforms)
    assert_first_samples(trigonometric, folder)
    for path in folder.glob("binaries/*/*.so"):
        assert {"sinf", "cosf", "tanf", "expf", "logf"} <= symbols(path.read_bytes())[1]
        tags = list(ELFFile(io.BytesIO(path.read_bytes())).get_section_by_name(".dynamic").iter_tags())
        assert [tag.needed for tag in tags if tag["d_tag"] == "DT_NEEDED"] == ["libm.so.6"]
        assert not [tag for tag in tags if tag["d_tag"] in ("DT_RPATH", "DT_RUNPATH")]


def test_a_wrong_destination_is_refused_and_nothing_is_changed(rig, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path), contents(rig.folder)
    for file, fmi, message in [
        (tmp_path, 2, "it is a folder"),
        (tmp_path / "notes.txt", 2, r"must end in \.fmu"),
        (rig.folder / "out" / "cart.fmu", 2, "inside the bundle"),
        (tmp_path / "notes.txt" / "cart.fmu", 2, "notes.txt is not a folder"),
        (tmp_path / "cart.fmu", 1, "expected 2 or 3"),
    ]:
        with pytest.raises(InputError, match=message):
            export_fmu(rig, file, fmi)
    assert (contents(tmp_path), contents(rig.folder)) == before
