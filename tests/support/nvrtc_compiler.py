"""Compiles the CUDA kernels with NVRTC, which needs neither a GPU nor a driver."""

import re

from cupy_backends.cuda.libs import nvrtc
from gpu_cases import describe_ptx


def compile_kernel(source, options, name, architecture):
    program = nvrtc.createProgram(source, "spiking.cu", [], [])
    try:
        nvrtc.addNameExpression(program, name)
        # CuPy adds -ftz=true. Without --no-cache, a second compilation would print no log.
        extra = ["-ftz=true", f"-arch={architecture}", "--ptxas-options=-v", "--no-cache"]
        extra.append("--diag-suppress=177")  # Constants that only the other kernels use.
        try:
            nvrtc.compileProgram(program, [*options, *extra])
        except nvrtc.NVRTCError as error:
            raise AssertionError(nvrtc.getProgramLog(program)) from error
        log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
        assert nvrtc.getLoweredName(program, name) in ptx
        assert nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)
    assert "warning" not in log, log
    return describe_ptx(ptx) | {
        "spilled": int(re.search(r"(\d+) bytes stack frame", log)[1]),
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "argument_bytes": int(re.search(r"\.entry [^[]*\[(\d+)\]", ptx)[1]),
    }
