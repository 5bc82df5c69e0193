"""Puts driver.c in libcuda's place, so that the real Triton and CuPy compile and launch on it."""

import ctypes
import importlib
import os
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import torch
from torch.utils._pytree import tree_leaves

from emulation import ptx
from emulation.machine import Machine
from spiking.kernels.backends.cupy import cupy_launcher
from spiking.kernels.backends.gpu import launching
from spiking.kernels.backends.triton import triton_launcher

STREAM = 7
_ILLEGAL_ADDRESS = 700


class Launch(ctypes.Structure):
    _fields_ = (
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared_bytes", ctypes.c_uint),
        ("stream", ctypes.c_uint64),
    )


class Driver:
    def __init__(self):
        self._folder = tempfile.TemporaryDirectory()
        self.folder, source = Path(self._folder.name), Path(__file__).with_name("driver.c")
        library = self.folder / "libcuda.so.1"
        command = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", source, "-o", library]
        subprocess.run(command, check=True)
        (self.folder / "libcuda.so").symlink_to(library)
        self.launches, self.next_ptx = [], None  # Triton's, which loads machine code.
        self.seconds = 0.0  # Spent in running kernels.
        self._kernels, self._spans, self._fault = [None], [], None
        pointers = ctypes.POINTER(Launch), ctypes.c_uint64, ctypes.POINTER(ctypes.c_void_p)
        self._callbacks = {
            "on_load": ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_char_p)(self._load),
            "on_launch": ctypes.CFUNCTYPE(ctypes.c_int, *pointers)(self._launch),
        }
        loaded = ctypes.CDLL(os.fspath(library))
        for name, callback in self._callbacks.items():
            ctypes.c_void_p.in_dll(loaded, name).value = ctypes.cast(
                callback, ctypes.c_void_p
            ).value

    def _load(self, image):
        self._kernels.append(image.decode() if image.startswith(b"//") else self.next_ptx)
        return len(self._kernels) - 1

    def _launch(self, launch, function, arguments):
        started = time.perf_counter()
        try:
            launch, kernel = launch.contents, _parsed(self._kernels[function])
            (blocks, *flat), (*block, layers) = launch.grid, launch.block
            assert [*flat, layers] == [1, 1, 1]
            assert 0 < block[0] * block[1] <= 1024
            self.launches.append(
                SimpleNamespace(ptx=self._kernels[function], name=kernel.name, stream=launch.stream)
            )
            values = map(
                ctypes.string_at, arguments[: len(kernel.parameters)], kernel.parameters.values()
            )
            Machine(kernel, blocks, block, launch.shared_bytes, values, self._spans).run()
        except Exception as error:  # It cannot pass through C.
            self._fault = error
            return _ILLEGAL_ADDRESS
        self.seconds += time.perf_counter() - started
        return 0

    def serve(self, launcher, monkeypatch):
        """Lets a back end take CPU tensors. A kernel may touch only those that it is given."""
        form_of, argument, launch = launching.form_of, triton_launcher._argument, launcher.launch

        def given(fields):
            for tensor in filter(torch.is_tensor, tree_leaves(fields)):
                if size := (storage := tensor.untyped_storage()).nbytes():
                    self._spans.append((storage.data_ptr(), storage.data_ptr() + size))
            return fields

        def launched(*arguments):
            self._spans = []
            try:
                launch(*arguments)
            finally:
                fault, self._fault = self._fault, None
                if fault:
                    raise fault

        monkeypatch.setattr(launching, "_kept", {})
        monkeypatch.setattr(launching, "form_of", lambda call, own: form_of(given(call), own))
        monkeypatch.setattr(triton_launcher, "_argument", lambda *own: given(argument(*own)))
        monkeypatch.setattr(launcher, "launch", launched)
        monkeypatch.setattr(launcher, "obstacle", lambda device: None)


_parsed, _driver = cache(ptx.parse), cache(Driver)


def under_triton(monkeypatch, capability=80):
    """Triton must not have been imported with its interpreter switched on."""
    import triton
    from triton.backends.nvidia.driver import CudaDriver

    def load(kernel):
        driver.next_ptx = kernel.asm["ptx"]
        as_triton_does(kernel)

    driver, as_triton_does = _driver(), triton.compiler.CompiledKernel._init_handles
    monkeypatch.setenv("TRITON_LIBCUDA_PATH", os.fspath(driver.folder))
    cuda = CudaDriver()
    cuda.get_current_device, cuda.get_current_stream = (lambda: 0), (lambda device: STREAM)
    cuda.get_device_capability = lambda device: divmod(capability, 10)
    triton.runtime.driver.set_active(cuda)
    monkeypatch.setattr(triton.compiler.CompiledKernel, "_init_handles", load)
    driver.serve(triton_launcher, monkeypatch)
    return driver


def under_cupy(monkeypatch):
    driver, cupy = _driver(), importlib.import_module("cupy")
    device = cupy.cuda.Device
    monkeypatch.setattr(cupy.cuda, "Device", lambda index=None: device(0))
    monkeypatch.setattr(cupy.cuda.compiler, "_use_ptx", True)
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    stream = SimpleNamespace(cuda_stream=STREAM)
    monkeypatch.setattr(cupy_launcher, "current_stream", lambda device: stream)
    driver.serve(cupy_launcher, monkeypatch)
    return driver


_RUNTIME = []  # Keeps the callbacks alive.


def replace_cupys_runtime():
    """CUDA's runtime is linked into CuPy, so its few calls on the way to a launch are replaced.

    CuPy's modules take those from each other as they load, so this must come before `import cupy`.
    """
    runtime = importlib.import_module("cupy_backends.cuda.api.runtime")
    number, python = ctypes.c_int, ctypes.py_object
    major, minor = 75, 76  # The attributes for the compute capability.
    replacements = {
        "getDevice": (lambda: 0, number),
        "getDeviceCount": (lambda: 1, number),
        "setDevice": (lambda device: None, python, number),
        "_ensure_context": (lambda: None, python),
        "deviceGetAttribute": (lambda n, _: {major: 8, minor: 0}.get(n, 0), *[number] * 3),
        "streamIsCapturing": (lambda stream: 0, number, ctypes.c_void_p),
    }
    for name, (function, *signature) in replacements.items():
        _RUNTIME.append(ctypes.PYFUNCTYPE(*signature)(function))
        capsule = python(runtime.__pyx_capi__[name])
        ctypes.pythonapi.PyCapsule_SetPointer(capsule, ctypes.cast(_RUNTIME[-1], ctypes.c_void_p))
        setattr(runtime, name, function)
