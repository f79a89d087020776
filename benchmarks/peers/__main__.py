"""python -m benchmarks.peers"""

import argparse
import sys
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from benchmarks.peers import page, tables
from benchmarks.peers.cases import CASES, Case, bundle_for
from benchmarks.peers.contest import Outcome, contest
from benchmarks.projects import ROOT
from certmpc import ecu
from certmpc.errors import CertmpcError
from certmpc.files import fingerprint, read_json, write_json, write_text
from certmpc.project import instantiate

_OUTPUT = ROOT / "build" / "bench"


def measure(case: Case, bundles: Path | None, toolchain: ecu.Toolchain, results: Path) -> str:
    """Says what became of it. A case that another process has taken is left to that one."""
    lock = FileLock(results / f"{case.name}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return "another process is measuring it"
    try:
        if (bundle := bundle_for(case, bundles)) is None:
            return f"left out, as {bundles} has no bundle for it"
        write_json(results / f"{case.name}.json", asdict(contest(case, bundle, toolchain, results / "parts")))
        return "measured"
    finally:
        lock.release()


def main() -> None:
    names = [case.name for case in CASES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description="Compare certmpc with its peers.")
    parser.add_argument(
        "--bundles", type=Path, metavar="DIR", help="take DIR/CASE, a bundle or a project, and train nothing"
    )
    parser.add_argument("--cases", nargs="*", choices=names, default=names, help="measure only these, or none")
    parser.add_argument("--docs", action="store_true", help="put every case's latest results into the docs")
    arguments = parser.parse_args()
    if arguments.bundles and not arguments.bundles.is_dir():
        parser.error(f"--bundles: {arguments.bundles} is not a folder")

    target = instantiate(OmegaConf.load(ROOT / "conf" / "target" / "tc27x.yaml"), "conf/target/tc27x.yaml")
    toolchain, failed = ecu.find_toolchain(target), []
    results = _OUTPUT / fingerprint(toolchain.version, toolchain.flags, length=6)
    results.mkdir(parents=True, exist_ok=True)
    for case in (case for name in arguments.cases for case in CASES if case.name == name):
        try:
            print(f"{case.name}: {measure(case, arguments.bundles, toolchain, results)}", file=sys.stderr)
        except CertmpcError as error:
            print(f"{case.name}: {error}", file=sys.stderr)
            failed.append(case.name)

    files = {name: results / f"{name}.json" for name in names}
    if missing := [name for name, file in files.items() if not file.exists()]:
        print(f"not measured yet: {', '.join(missing)}", file=sys.stderr)
    outcomes = [Outcome.from_json(read_json(file)) for name, file in files.items() if name not in missing]
    blocks = tables.blocks(outcomes, toolchain)
    write_text(_OUTPUT / "tables.md", "\n".join(f"## {name.capitalize()}\n\n{text}" for name, text in blocks.items()))
    print(f"{blocks['summary']}\nEvery figure is in {_OUTPUT / 'tables.md'}")
    if arguments.docs:
        page.refresh(blocks, outcomes)
    if failed:
        raise CertmpcError(f"could not measure {', '.join(failed)}")


try:
    main()
except CertmpcError as error:
    print(f"benchmarks.peers: {error}", file=sys.stderr)
    sys.exit(error.exit_code)
