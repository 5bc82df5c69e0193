"""Finds a C++ compiler: the system's, or else the Clang that comes in Zig's Python package."""

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from spiking.kernels.backends import code_cache

SUFFIX = ".dll" if sys.platform == "win32" else ".so"


class CompileError(RuntimeError):
    """There is no compiler, or it failed."""


class Toolchain(NamedTuple):
    """A compiler's name for the user, and its command."""

    name: str
    command: Sequence[str]
    is_zig: bool = False

    def build(self, arguments: Sequence[str], source: str, suffix: str = SUFFIX) -> bytes:
        """A shared library."""
        with tempfile.TemporaryDirectory() as scratch:
            unit, compiled, library = (
                str(Path(scratch, f"step{s}")) for s in (".cpp", ".o", suffix)
            )
            Path(unit).write_text(source, encoding="utf-8")
            if self.is_zig:
                # Linked as C, or Zig would first spend a minute building a C++ library.
                self._run("c++", *arguments, "-g0", "-fno-exceptions", "-c", unit, "-o", compiled)
                self._run("cc", *arguments, "-s", "-shared", compiled, "-o", library)
            else:
                self._run(*arguments, "-shared", unit, "-o", library)
            if not Path(library).exists():
                raise CompileError(f"{self.name} did not compile this neuron (it wrote no file)")
            return Path(library).read_bytes()

    def _run(self, *arguments: str) -> None:
        command, cache = list(self.command), {}
        if self.is_zig:
            # Left alone, Zig would use all that this processor has, and the cache may be shared.
            arguments = arguments[0], *command[1:], "-mcpu=baseline", *arguments[1:]
            folder = str(code_cache.folder() / "zig")
            command, cache = (
                command[:1],
                {f"ZIG_{kind}_CACHE_DIR": folder for kind in ("GLOBAL", "LOCAL")},
            )
        done = subprocess.run([*command, *arguments], capture_output=True, env=os.environ | cache)
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()[-1000:]
            cause = said or f"status {done.returncode}"
            raise CompileError(f"{self.name} did not compile this neuron ({cause})")


def zig(*flags: str) -> Toolchain | None:
    """None if the package is missing."""
    package = importlib.util.find_spec("ziglang")
    program = package and package.origin and shutil.which("zig", path=Path(package.origin).parent)
    return Toolchain("Zig's Clang", [program, *flags], True) if program else None


def available() -> Iterator[Toolchain]:
    """In the order in which they are tried."""
    if named := os.environ.get("CXX"):
        commands = [[named] if shutil.which(named) else shlex.split(named, posix=os.name != "nt")]
    else:  # GCC on Windows misaligns wide vectors on the stack.
        commands = [[name] for name in ("c++", "g++", "clang++") if os.name != "nt"]
    for command in [each for each in commands if each and _is_installed(each[0])][:1]:
        yield Toolchain(command[0], command)
    if own := zig():
        yield own


def _is_installed(program: str) -> bool:
    """Without Xcode's tools, macOS has a stub that opens a dialog."""
    if sys.platform == "darwin" and (shutil.which(program) or "").startswith("/usr/bin/"):
        return subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True).returncode == 0
    return bool(shutil.which(program))


def build(arguments: Sequence[str], source: str) -> tuple[bytes, str]:
    """A shared library from the first compiler that can make it, and that compiler's name."""
    failures = []
    for toolchain in available():
        try:
            return toolchain.build(arguments, source), toolchain.name
        except (CompileError, OSError) as error:
            failures.append(str(error))
    raise CompileError(
        "; and ".join(failures)
        or "this neuron needs a C++ compiler, and there is none. Run `pip install ziglang`, or"
        " install GCC or Clang and name it in the variable CXX"
    )
