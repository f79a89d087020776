"""A bundle as a co-simulation FMU: a zip file of its C, that C's binaries, and a description in XML."""

import io
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from uuid import UUID

from certmpc.codegen.sources import read_sources
from certmpc.ctext.render import render
from certmpc.errors import InputError
from certmpc.export.binaries import PLATFORMS, Platform, binaries
from certmpc.export.description import FmuModel, fmi2_files, fmi3_files
from certmpc.export.variables import Variables, variables_of
from certmpc.files import fingerprint, write_bytes
from certmpc.pacing.settings import ADVANCE
from certmpc.release.bundle import Bundle

_XML_FILES = {2: fmi2_files, 3: fmi3_files}
_EXPORTED = re.compile(r"^FMI\d_Export [^(]*\b(fmi\w+)\(", re.MULTILINE)


def export_fmu(
    bundle: Bundle,
    file: str | os.PathLike[str],
    fmi: int | None = None,
    *,
    platforms: Sequence[Platform] = PLATFORMS,
) -> str:
    """Write a co-simulation FMU, and return a message that describes it.

    Args:
        bundle: The controller.
        file: The FMU.
        fmi: The standard's version, 2 or 3. The default is 2.
        platforms: Those that get a binary. The default is all.

    Example:
        >>> message = certmpc.export_fmu(bundle, "cart.fmu", fmi=3)  # doctest: +SKIP
    """
    path, fmi = Path(file), 2 if fmi is None else fmi
    _check(bundle, path, fmi)
    name, variables, sources = bundle.name, variables_of(bundle.problem), read_sources(bundle.folder)
    digest = fingerprint(bundle.digest, _wrapper(bundle, variables, fmi, ""), length=32)
    token = f"{{{UUID(digest)}}}"
    sources[f"{name}-fmi{fmi}.c"] = _wrapper(bundle, variables, fmi, token)
    files = _XML_FILES[fmi](FmuModel(bundle, variables, token, [unit for unit in sources if unit.endswith(".c")]))
    files |= {f"sources/{source}": text.encode() for source, text in sources.items()}
    files |= _licences(bundle) | binaries(name, sources, fmi, platforms)
    write_bytes(path, _archive(files))
    return _message(bundle, path, fmi, variables, platforms)


def _check(bundle: Bundle, path: Path, fmi: int) -> None:
    if fmi not in _XML_FILES:
        raise InputError(f"fmi: expected 2 or 3, found {fmi!r}")
    if path.is_dir():
        raise InputError(f"{path}: it is a folder; name a file, such as {path / bundle.name}.fmu")
    if path.suffix.lower() != ".fmu":
        raise InputError(f"{path}: an FMU's name must end in .fmu")
    for parent in path.parents:
        if parent.exists() and not parent.is_dir():
            raise InputError(f"{path}: {parent} is not a folder")
    if path.parent.resolve().is_relative_to(bundle.folder.resolve()):
        raise InputError(f"{path}: it is inside the bundle, which would no longer match its hashes; write it elsewhere")


def _wrapper(bundle: Bundle, variables: Variables, fmi: int, token: str) -> str:
    """The C that carries the controller from sample to sample, behind the standard's functions."""
    problem = bundle.problem
    past = [[int(column) for column in columns if column >= 0] for columns in problem.layout.past.T]
    text = partial(
        render,
        f"export/templates/fmi{fmi}.c",
        problem.name,
        variables=variables,
        token=token,
        dt=repr(float(problem.dt)),
        n_columns=len(problem.columns),
        past=past,
        has_self_test=bundle.has_self_test,
        advances=bundle.entry == ADVANCE,
    )
    return text(functions=_EXPORTED.findall(text(functions=[])))  # its head names the functions that its body defines


def _licences(bundle: Bundle) -> dict[str, bytes]:
    texts = {path.name: path.read_bytes() for path in sorted(bundle.folder.glob("LICENSE*")) if path.is_file()}
    if texts:
        notice = f"The sources and the binaries include code under the terms in: {', '.join(texts)}\n"
        texts["license.txt"] = notice.encode()
    return {f"documentation/licenses/{name}": text for name, text in texts.items()}


def _archive(files: Mapping[str, bytes]) -> bytes:
    """Its bytes do not depend on the date."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.create_system, entry.external_attr = 3, (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _message(bundle: Bundle, path: Path, fmi: int, variables: Variables, platforms: Sequence[Platform]) -> str:
    def names(causality: str) -> str:
        found = [variable.name for variable in variables.ordered if variable.causality == causality]
        return ", ".join(found if len(found) <= 12 else [*found[:10], f"and {len(found) - 10} more"]) or "none"

    lines = [
        f"{path}: {bundle.name} for co-simulation by FMI {fmi}.0, sampling every {bundle.problem.dt:g} s",
        f"calls: {bundle.name}_{bundle.entry}",
        *(f"{causality}s: {names(causality)}" for causality in ("input", "output", "parameter")),
        f"binaries: {', '.join(map(str, platforms)) or 'none'}",
        *(f"note: two variables would be called '{old}', so one is '{new}'" for old, new in variables.renamed),
        *(f"warning: {doubt}" for doubt in bundle.doubts),
    ]
    return "\n  ".join(lines)
