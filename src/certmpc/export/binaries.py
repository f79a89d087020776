"""An FMU's C as a shared library for each platform, whichever one this is.

Zig would first build a C library for each target, which takes minutes. The FMU needs a handful of its functions, so
it is linked against the one that the importer's system has.
"""

import struct
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from certmpc.codegen.sources import needs_libm, write_sources
from certmpc.zig import HOST_CC, ZIG_CC, run_compiler


@dataclass(frozen=True)
class Platform:
    """As FMI 3 names them."""

    processor: str
    system: str

    def __str__(self) -> str:
        return f"{self.processor}-{self.system}"


PLATFORMS = tuple(Platform(cpu, system) for system in ("linux", "windows", "darwin") for cpu in ("x86_64", "aarch64"))
_ZIG_SYSTEMS = {"linux": "linux-gnu", "windows": "windows-gnu", "darwin": "macos.11.0"}
_SUFFIXES = {"linux": ".so", "windows": ".dll", "darwin": ".dylib"}
# FMI 2 has names of its own for x86-64, and since 2.0.5 takes those of FMI 3 for the rest.
_FMI2_FOLDERS = {"x86_64-linux": "linux64", "x86_64-windows": "win64", "x86_64-darwin": "darwin64"}
# Without errno, sqrtf is one instruction with the same result. Hidden symbols keep two FMUs of one name apart.
_FLAGS = ("-std=c99", "-shared", "-fPIC", "-nostdlib", "-s", "-fno-math-errno", "-fvisibility=hidden")
_MATHS = ("sinf", "cosf", "tanf", "expf", "logf")  # in the models of release 0.1
_HEADERS = {
    "stdlib.h": "#include <stddef.h>\nvoid *calloc(size_t, size_t);\nvoid free(void *);\n",
    "math.h": "".join(f"float {function}(float);\n" for function in (*_MATHS, "sqrtf")),
}
_C_FUNCTIONS = ("calloc", "free", "memcmp", "memcpy", "memmove", "memset", "strlen")  # loops may become such calls
_DLL_ENTRY = "int dll_entry(void *module, unsigned reason, void *reserved) { return 1; }\n"
_MACH_ALIGNMENT = 14  # as a power of 2: a page of Apple's processors


def binaries(name: str, sources: Mapping[str, str], fmi: int, platforms: Sequence[Platform]) -> dict[str, bytes]:
    """The libraries, by their paths in the FMU."""
    with ThreadPoolExecutor() as pool:
        built = dict(zip(platforms, pool.map(lambda platform: _build(name, sources, platform), platforms), strict=True))
    folders = _FMI2_FOLDERS if fmi == 2 else {}
    files = {
        f"binaries/{folders.get(str(platform), platform)}/{name}{_SUFFIXES[platform.system]}": library
        for platform, library in built.items()
    }
    if (shared := f"binaries/darwin64/{name}.dylib") in files:  # many importers look there on either processor
        files[shared] = _universal([library for platform, library in built.items() if platform.system == "darwin"])
    return files


def compiler_for(platform: Platform) -> list[str]:
    """The bundle's own build for the host, aimed at another one."""
    return [*HOST_CC, "-target", f"{platform.processor}-{_ZIG_SYSTEMS[platform.system]}"]


def import_library(folder: Path, processor: str, dll: str, functions: Sequence[str]) -> Path:
    """What the linker needs to call functions of one of Windows' own libraries."""
    definition, library = folder / f"{dll}.def", folder / f"{dll}.lib"
    definition.write_text("\n".join([f"LIBRARY {dll}.dll", "EXPORTS", *functions, ""]), "utf-8")
    machine = {"x86_64": "i386:x86-64", "aarch64": "arm64"}[processor]
    run_compiler([*ZIG_CC[:-1], "dlltool", "-m", machine, "-d", definition, "-l", library])
    return library


def _build(name: str, sources: Mapping[str, str], platform: Platform) -> bytes:
    with tempfile.TemporaryDirectory(prefix="certmpc-") as temporary:
        folder = Path(temporary)
        library = folder / f"{name}{_SUFFIXES[platform.system]}"
        write_sources(_HEADERS, folder / "include")
        words: list[str | Path] = [*_FLAGS, "-I", folder / "include", *write_sources(sources, folder / "sources")]
        words.append("-DFMI2_OVERRIDE_FUNCTION_PREFIX")  # a shared library's functions have the standard's plain names
        words += [f"-fno-builtin-{function}" for function in _MATHS]  # or two become one call that Windows lacks
        if platform.system == "linux" and needs_libm(sources):
            words.append(_libm_stand_in(folder / "runtime", platform))
        if platform.system == "windows":
            words += _windows_runtime(folder / "runtime", platform.processor)
        if platform.system == "darwin":
            words.append(f"-Wl,-install_name,@rpath/{library.name}")
        run_compiler([*compiler_for(platform), *words, "-o", library])
        return library.read_bytes()


def _libm_stand_in(folder: Path, platform: Platform) -> Path:
    """Only its name reaches the FMU, and makes the system load the real one, which an importer need not have done."""
    stubs = write_sources({"stubs.c": "".join(f"float {name}(float x) {{ return x; }}\n" for name in _MATHS)}, folder)
    flags = ["-shared", "-fPIC", "-nostdlib", "-Wl,-soname,libm.so.6"]
    run_compiler([*compiler_for(platform), *flags, *stubs, "-o", folder / "stubs.so"])
    return folder / "stubs.so"


def _windows_runtime(folder: Path, processor: str) -> list[str | Path]:
    """A function with a large frame calls __chkstk to grow the stack, by another name on x86-64."""
    probe = "___chkstk_ms == __chkstk" if processor == "x86_64" else "__chkstk"
    return [
        *write_sources({"entry.c": _DLL_ENTRY}, folder),
        "-Wl,--entry=dll_entry",  # the default's name depends on Zig's version
        import_library(folder, processor, "msvcrt", _C_FUNCTIONS + _MATHS),
        import_library(folder, processor, "ntdll", [probe]),
    ]


def _universal(libraries: Sequence[bytes]) -> bytes:
    """Mach-O files for several processors as one: a table of their processors and places, and then each on a page."""
    page = 1 << _MACH_ALIGNMENT
    table, body = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % page)
        processor, variant = struct.unpack_from("<II", library, 4)
        table += struct.pack(">5I", processor, variant, page + len(body), len(library), _MACH_ALIGNMENT)
        body += library
    return table.ljust(page, b"\0") + body
