"""A stand-in for CuPy that compiles the CUDA kernels for the host, and runs their grids there."""

import ctypes
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

HERE = Path(__file__).parent
# A GPU faults on a vector access that is not aligned, so the host must too.
STRICT = "-fsanitize=alignment,bounds", "-fsanitize-undefined-trap-on-error"
ENTRY = """
extern "C" void thread(const void* argument) {{ call_by_value({name}, argument); }}
extern "C" int size() {{ return argument_size({name}); }}
"""


class HostCupy:
    def __init__(self, folder):
        self.folder, self.launches, self._active = folder, [], {}
        self.cuda = SimpleNamespace(
            Device=lambda index: self._activate("device", index),
            Stream=SimpleNamespace(
                from_external=lambda stream: self._activate("stream", stream.__cuda_stream__())
            ),
        )
        self._grid = self._compile("-std=c++20", "-O1", "-pthread", HERE / "host_grid.cpp")

    def RawModule(self, *, code, options, name_expressions):
        assert "--fmad=false" in options
        return SimpleNamespace(
            get_function={n: self._kernel(code, n) for n in name_expressions}.get
        )

    def _kernel(self, code, name):
        flags = "-std=c++17", "-ffp-contract=off", *STRICT, "-include", HERE / "host_grid.h"
        source = code + ENTRY.format(name=name)
        library = self._compile(*flags, self._grid._name, "-x", "c++", "-", source=source)

        def launch(grid, block, arguments):
            (argument,) = arguments
            assert (argument.size, argument.nbytes) == (1, library.size())
            assert 0 < grid[0] < 2**31
            assert block[0] * block[1] <= 1024
            self.launches.append(self._active | {"name": name})
            self._grid.run_grid(library.thread, argument.tobytes(), *grid, *block)

        return launch

    def _compile(self, *arguments, source=""):
        output = self.folder / f"{len(list(self.folder.iterdir()))}.so"
        command = [os.environ.get("CXX", "c++"), "-shared", "-fPIC", "-Wl,--no-as-needed"]
        subprocess.run([*command, *arguments, "-o", output], input=source, text=True, check=True)
        return ctypes.CDLL(str(output))

    @contextmanager
    def _activate(self, kind, value):
        self._active[kind] = value
        yield
        del self._active[kind]
