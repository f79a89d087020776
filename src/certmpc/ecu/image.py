"""A bare-metal ELF file around one function: linking it and reading it."""

import io
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path

from elftools.common.exceptions import ELFError
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import Symbol, SymbolTableSection

from certmpc.ecu.objects import compile_object
from certmpc.ecu.toolchain import THUMB, TRICORE, Toolchain, has_library
from certmpc.errors import CertmpcError, InputError
from certmpc.files import template_root, write_bytes
from certmpc.zig import run_compiler

_MACHINES = {"EM_TRICORE": TRICORE, "EM_ARM": THUMB}
# Debugging information takes no ROM and changes no instruction. The profile and the bound read it.
_IMAGE_FLAGS = ("-g", "-ffunction-sections", "-fdata-sections", "-fno-common")


@dataclass(frozen=True)
class MemoryRegion:
    """Memory as it is when start-up code has run."""

    address: int
    content: bytes = field(repr=False)

    @property
    def end(self) -> int:
        return self.address + len(self.content)


@dataclass(frozen=True)
class Function:
    name: str
    address: int
    size: int


@dataclass(frozen=True)
class Image:
    """A linked program whose entry is `int entry(const void *in, void *out)`.

    Attributes:
        rom_bytes: Code, constants and the initial values of variables.
        ram_bytes: The variables (data and bss), without the stack.
        sources: Its C files.
        library_symbols: What the C needed beyond those.
        compiler: The command, with flags, that compiled them.

    Example:
        >>> image.ram_bytes
        0
    """

    isa: str
    entry: Function
    rom_bytes: int
    ram_bytes: int
    rom: MemoryRegion
    ram: MemoryRegion
    functions: tuple[Function, ...] = field(repr=False)
    elf: bytes = field(repr=False)
    sources: tuple[Path, ...] = ()
    compiler: tuple[str, ...] = field(default=(), repr=False)
    library_symbols: tuple[str, ...] = ()

    def rom_with(self, variables: Mapping[str, int]) -> MemoryRegion:
        """With other values for some 32-bit constants, by their names."""
        content = bytearray(self.rom.content)
        for symbol in _symbols(ELFFile(io.BytesIO(self.elf))) if variables else ():
            if symbol.name in variables:
                place = symbol["st_value"] - self.rom.address
                content[place : place + 4] = variables[symbol.name].to_bytes(4, "little", signed=True)
        return MemoryRegion(self.rom.address, bytes(content))

    def function_at(self, address: int) -> str:
        names = (f.name for f in self.functions if f.address <= address < f.address + f.size)
        return next(names, f"{address:#010x}")


def build_image(
    toolchain: Toolchain, sources: Sequence[Path], entry: str, output: Path, flags: Sequence[str] = ()
) -> Image:
    """Compile and link what a function reaches, and return the `Image`. Libraries are linked only if the C calls them.

    Args:
        toolchain: From `find_toolchain`.
        sources: The C files.
        entry: The function.
        output: The ELF file to write.
        flags: Further ones for the compiler.

    Example:
        >>> small = certmpc.build_image(toolchain, sources, "cart_step", Path("small.elf"), flags=["-Os"])
    """
    with image_builder(toolchain, flags) as builder:
        return builder.link(sources, entry, output)


class ImageBuilder:
    """Compiles each file once, for any number of images. The files must not change meanwhile.

    Args:
        toolchain: From `find_toolchain`.
        flags: Further ones for the compiler.
        folder: Where the object files go.

    Example:
        >>> builder = ecu.ImageBuilder(toolchain, [], Path.cwd())
    """

    def __init__(self, toolchain: Toolchain, flags: Sequence[str], folder: Path) -> None:
        headers = _zig_libc_headers() if toolchain.isa == THUMB else []
        self.toolchain = toolchain
        self.folder = folder
        self._compiler = (*toolchain.command, *toolchain.flags, *_IMAGE_FLAGS, *headers, *flags)
        self._objects: dict[Path, Path] = {}

    def link(self, sources: Sequence[Path], entry: str, output: Path | None = None) -> Image:
        """The `Image` of what a function reaches.

        Args:
            sources: The C files.
            entry: The function.
            output: An ELF file to write, if one is wanted.

        Example:
            >>> builder.link(sources, "cart_step").rom_bytes == image.rom_bytes
            True
        """
        for path in sources:
            if path not in self._objects:
                compiled = self.folder / f"{len(self._objects)}.o"
                self._objects[path] = compile_object(self.toolchain, self._compiler, path, compiled)
        objects, linked = [self._objects[path] for path in sources], self.folder / "image.elf"
        defined, wanted = _global_symbols(objects)
        if entry not in defined:
            raise CertmpcError(f"none of {', '.join(path.name for path in sources)} defines {entry}")
        needed = tuple(sorted(wanted - defined))
        _link(self.toolchain, objects, entry, linked, libraries=bool(needed))
        if output:
            write_bytes(output, linked.read_bytes())
        image = load_image(output or linked, entry)
        return replace(image, sources=tuple(sources), compiler=self._compiler, library_symbols=needed)


@contextmanager
def image_builder(toolchain: Toolchain, flags: Sequence[str] = ()) -> Iterator[ImageBuilder]:
    """A context with an `ImageBuilder`, whose folder is temporary.

    Args:
        toolchain: From `find_toolchain`.
        flags: Further ones for the compiler.

    Example:
        >>> with ecu.image_builder(toolchain) as builder:
        ...     images = [builder.link(sources, entry) for entry in ("cart_step", "cart_advance")]
    """
    with tempfile.TemporaryDirectory(prefix="certmpc-") as name:
        yield ImageBuilder(toolchain, flags, Path(name))


def load_image(path: Path, entry: str) -> Image:
    """Read an `Image`, which then knows nothing of how it was built.

    Args:
        path: A file that `build_image` wrote.
        entry: The function to call in it.

    Example:
        >>> ecu.load_image(Path("cart.elf"), "cart_step").rom_bytes == image.rom_bytes
        True
    """
    try:
        content = path.read_bytes()
        elf = ELFFile(io.BytesIO(content))
        functions = tuple(
            Function(symbol.name, symbol["st_value"] & ~1, symbol["st_size"])
            for symbol in _symbols(elf)
            if symbol["st_info"]["type"] == "STT_FUNC"
        )
    except (OSError, ELFError) as error:
        raise InputError(f"{path}: not a readable ELF file ({error})") from None
    if elf["e_machine"] not in _MACHINES:
        raise InputError(f"{path}: built for {elf['e_machine']}, not for TriCore or Arm")
    start = next((function for function in functions if function.name == entry), None)
    if start is None:
        raise InputError(f"{path}: has no function {entry}")

    sections = [s for s in elf.iter_sections() if s["sh_flags"] & SH_FLAGS.SHF_ALLOC and s["sh_size"]]
    rom = [MemoryRegion(s["sh_addr"], s.data()) for s in sections if not s["sh_flags"] & SH_FLAGS.SHF_WRITE]
    ram = [MemoryRegion(s["sh_addr"], s.data()) for s in sections if s["sh_flags"] & SH_FLAGS.SHF_WRITE]
    return Image(
        isa=_MACHINES[elf["e_machine"]],
        entry=start,
        rom_bytes=sum(s["sh_size"] for s in sections if s["sh_type"] != "SHT_NOBITS"),
        ram_bytes=sum(len(region.content) for region in ram),
        rom=_joined(rom),
        ram=_joined(ram),
        functions=functions,
        elf=content,
    )


def _zig_libc_headers() -> list[str]:
    """Zig has libm and memcpy for a freestanding target, but not their declarations: borrow musl's."""
    include = files("ziglang") / "lib" / "libc" / "include"
    return [f"-idirafter{include / name}" for name in ("arm-linux-musl", "generic-musl")]


def _link(toolchain: Toolchain, objects: list[Path], entry: str, output: Path, libraries: bool) -> None:
    support = template_root() / "deploy" / "emulator"
    common: list[str | Path] = ["-T", support / f"{toolchain.isa}.ld", "-o", output, *objects]
    if toolchain.isa == THUMB and not libraries:
        # The linker itself, since `zig cc` would first build its runtime library.
        run_compiler([*toolchain.command[:-1], "ld.lld", "--gc-sections", "-e", entry, *common])
        return
    command = [*toolchain.command, *toolchain.flags, "-Wl,--gc-sections", f"-Wl,-e,{entry}", *common]
    if toolchain.isa == TRICORE:
        names = [name for name in ("m", "c", "gcc") if libraries and has_library(toolchain, name)]
        if libraries and "c" not in names:
            command += [*_IMAGE_FLAGS, support / "memory.c"]
        command += ["-nostdlib", "-Wl,--start-group", *(f"-l{name}" for name in names), "-Wl,--end-group"]
    run_compiler(command)


def _symbols(elf: ELFFile) -> list[Symbol]:
    table = elf.get_section_by_name(".symtab")
    return list(table.iter_symbols()) if isinstance(table, SymbolTableSection) else []


def _global_symbols(objects: Sequence[Path]) -> tuple[set[str], set[str]]:
    """The names that the object files define, and those that they refer to."""
    defined: set[str] = set()
    wanted: set[str] = set()
    for path in objects:
        for symbol in _symbols(ELFFile(io.BytesIO(path.read_bytes()))):
            # Arm's unwinding tables name a routine, and the linker script discards them.
            if symbol["st_info"]["bind"] != "STB_LOCAL" and not symbol.name.startswith("__aeabi_unwind"):
                (wanted if symbol["st_shndx"] == "SHN_UNDEF" else defined).add(symbol.name)
    return defined, wanted


def _joined(parts: Sequence[MemoryRegion]) -> MemoryRegion:
    start = min((part.address for part in parts), default=0)
    content = bytearray(max((part.end for part in parts), default=0) - start)
    for part in parts:
        content[part.address - start : part.end - start] = part.content
    return MemoryRegion(start, bytes(content))
