"""Builds the CPU extension. It is optional: without it the layers run on the reference loop."""

import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pybind11
from pybind11.setup_helpers import ParallelCompile, Pybind11Extension, build_ext
from setuptools import Extension, setup
from setuptools.errors import CCompilerError, CompileError

SOURCES = Path("kernels/csrc")
# A fused multiply-add rounds once, so spikes would depend on the instruction set.
FLAGS = ["-O3", "-ffp-contract=off"]


def zig_command(sources: list[str], python: Path, output: Path) -> list[str]:
    """For Windows, whose own compiler lacks the vector extensions that the kernels are written in.

    `python` is the folder of the interpreter that will load the extension.
    """
    version = sysconfig.get_config_var("py_version_nodot")
    command = [sys.executable, "-m", "ziglang", "c++", "-target", "x86_64-windows-gnu"]
    command += ["-mcpu=baseline", "-std=c++17", *FLAGS, "-fopenmp-simd", "-s", "-shared", "-w"]
    command += [f"-I{python / 'include'}", f"-I{pybind11.get_include()}", *sources]
    return [*command, str(python / "libs" / f"python{version}.lib"), "-o", str(output)]


class BuildKernels(build_ext):
    def build_extension(self, ext: Extension) -> None:
        if sys.platform == "win32":
            output = Path(self.get_ext_fullpath(ext.name))
            output.parent.mkdir(parents=True, exist_ok=True)
            if subprocess.run(zig_command(ext.sources, Path(sys.base_prefix), output)).returncode:
                raise CompileError("Zig did not compile the kernels")
            return
        # On macOS, torch brings an OpenMP of its own, and a second one would abort the process.
        if sys.platform != "darwin" and self.has_openmp():
            ext.extra_compile_args += [*FLAGS, "-fopenmp"]
            ext.extra_link_args.append("-fopenmp")
        else:
            ext.extra_compile_args += [*FLAGS, "-fopenmp-simd", "-pthread"]
            ext.extra_link_args.append("-pthread")
        super().build_extension(ext)

    def has_openmp(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.cpp")
            probe.write_text("#include <omp.h>\nint main() { return omp_get_thread_num(); }\n")
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except CCompilerError:
                return False
        return True


ParallelCompile(default=4).install()  # Every source at once, since three of them take equally long.
setup(
    ext_modules=[
        Pybind11Extension(
            "spiking.kernels._cpu",
            sorted(path.as_posix() for path in SOURCES.glob("cpu/*.cpp")),
            depends=sorted(path.as_posix() for path in SOURCES.parent.rglob("*.h")),
            cxx_std=17,
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildKernels},
)
