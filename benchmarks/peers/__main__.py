"""python -m benchmarks.peers"""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from omegaconf import OmegaConf

from benchmarks.peers import page, tables
from benchmarks.peers.cases import CASES, bundle_in, trained_bundle
from benchmarks.peers.contest import PEERS, contest
from benchmarks.projects import ROOT
from certmpc import ecu
from certmpc.errors import CertmpcError
from certmpc.files import write_text
from certmpc.project import instantiate

_OUTPUT = ROOT / "build" / "bench"


def parse() -> argparse.Namespace:
    cases, peers = [case.name for case in CASES], [name.lower() for name in PEERS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description="Compare certmpc with its peers.")
    parser.add_argument(
        "--bundles",
        type=Path,
        metavar="DIR",
        help="take DIR/CASE or DIR/CASE-HASH, a bundle or a project; skip the cases without one, and train nothing",
    )
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases, help="measure only these")
    parser.add_argument("--peers", nargs="+", type=str.lower, choices=peers, default=peers, help="run only these")
    parser.add_argument("--docs", action="store_true", help="replace the figures in the docs by those of this run")
    arguments = parser.parse_args()
    if arguments.bundles and not arguments.bundles.is_dir():
        parser.error(f"--bundles: {arguments.bundles} is not a folder")
    if missing := [name for name in arguments.peers if find_spec(name) is None]:
        parser.error(f"--peers: not installed: {', '.join(missing)}; `make bench` installs every peer")
    return arguments


def main() -> None:
    arguments = parse()
    peers = [name for name in PEERS if name.lower() in arguments.peers]
    target = instantiate(OmegaConf.load(ROOT / "conf" / "target" / "tc27x.yaml"), "conf/target/tc27x.yaml")
    toolchain = ecu.find_toolchain(target)
    outcomes, failed = [], []
    for case in (case for case in CASES if case.name in arguments.cases):
        try:
            bundle = bundle_in(arguments.bundles, case) if arguments.bundles else trained_bundle(case)
            if bundle is None:
                print(f"{case.name}: skipped, as {arguments.bundles} has no bundle for it", file=sys.stderr)
            else:
                outcomes.append(contest(case, bundle, peers, toolchain, _OUTPUT / "parts"))
        except CertmpcError as error:
            print(f"{case.name}: {error}", file=sys.stderr)
            failed.append(case.name)
    if not outcomes:
        raise CertmpcError("no case was measured, so nothing is written")

    blocks = tables.blocks(outcomes, peers, toolchain)
    write_text(_OUTPUT / "tables.md", "\n".join(f"## {name.capitalize()}\n\n{text}" for name, text in blocks.items()))
    print(f"{blocks['summary']}\n{blocks['controller']}\nEvery figure is in {_OUTPUT / 'tables.md'}")
    if arguments.docs:
        page.refresh(ROOT / "docs" / "benchmarks.md", blocks, outcomes, peers)
    if failed:
        raise CertmpcError(f"could not measure {', '.join(failed)}")


try:
    main()
except CertmpcError as error:
    print(f"benchmarks.peers: {error}", file=sys.stderr)
    sys.exit(error.exit_code)
