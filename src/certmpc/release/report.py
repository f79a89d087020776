"""A bundle's one-page report for a reviewer."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from certmpc.advice.meaning import accuracy_text
from certmpc.backup import backup_of
from certmpc.files import write_text
from certmpc.policy.kinds import policy_name
from certmpc.release.all_time import describe_all_time
from certmpc.release.bundle import EVIDENCE_FOLDER, REPORT, Bundle, seal
from certmpc.release.summary import exact_warning, loop_findings


def seal_with_report(folder: Path, manifest: dict[str, Any]) -> Bundle:
    """The page stands alone: its plots are inside it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("certmpc.release"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["number"] = lambda x: "none" if x is None else f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}"
    environment.filters["percent"] = lambda share: f"{100 * share:.7g}%"
    evidence = folder / EVIDENCE_FOLDER
    plots = {
        path.relative_to(evidence).with_suffix("").as_posix(): base64.b64encode(path.read_bytes()).decode()
        for path in evidence.rglob("*.png")
    }
    template, backup = environment.get_template("report.html.j2"), backup_of(manifest["backup"])
    exits, distances = loop_findings(manifest)
    more = {"plots": plots, "backup_description": backup.description, "exits": exits, "distances": distances}
    more["policy_name"] = policy_name(manifest["policy"]["structure"]["plan"])
    more["accuracy_lines"] = accuracy_text(manifest["certificate"])
    more["exact_warning"] = exact_warning(manifest)
    more["all_time"] = describe_all_time(manifest)
    write_text(folder / REPORT, template.render(manifest, **more))
    return seal(folder, manifest)
