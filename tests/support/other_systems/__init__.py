"""Hands each launch of a CPU kernel to a build for another system, under qemu or Wine."""

import ctypes
import os
import struct
import subprocess
from array import array
from functools import cache
from pathlib import Path

import numpy as np
import torch

from spiking.kernels import generate
from spiking.kernels.backends import cpu, packing
from spiking.kernels.backends.cpu import compiler, resident, toolchains
from spiking.kernels.codegen import resident_sources
from spiking.kernels.codegen.resident_sources import Resident

KERNELS = generate.FOLDER.parent
# Zig's target, the suffixes of a program and of a library, and what runs the program.
SYSTEMS = {
    "arm": ("aarch64-linux-gnu", "", ".so", ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]),
    "windows": ("x86_64-windows-gnu", ".exe", ".dll", ["wine"]),
}
MEMORY = 1 << 28


def tensors_in(field):
    if isinstance(field, torch.Tensor):
        yield field
    elif isinstance(field, tuple | list):
        for each in field:
            yield from tensors_in(each)


class OtherSystem:
    """Neither build has OpenMP, so both also test the kernels' own threads."""

    def __init__(self, name, folder):
        target, suffix, self.library_suffix, runner = SYSTEMS[name]
        self.zig, self.folder, self.ran = toolchains.zig("-target", target), folder, set()
        sources = [each for each in KERNELS.glob("csrc/cpu/*.cpp") if each.name != "module.cpp"]
        flags = (
            "-std=c++17",
            "-O3",
            "-ffp-contract=off",
            "-fopenmp-simd",
            "-s",
            "-w",
            f"-I{KERNELS}",
        )
        server, program = Path(__file__).with_name("server.cpp"), folder / f"server{suffix}"
        build = [self.zig.command[0], "c++", "-target", target, "-mcpu=baseline", *flags]
        subprocess.run([*build, *sources, server, "-o", program], check=True)
        variables = os.environ | {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([*runner, program], cwd=folder, env=variables, **pipes)
        self.memory, self.table = self.ask("allocate", MEMORY), cache(self._table)

    def close(self):
        self.process.communicate()

    def send(self, *messages):
        for each in messages:
            content = each.encode() if isinstance(each, str) else each
            content = struct.pack("q", each) if isinstance(each, int) else content
            self.process.stdin.write(struct.pack("q", len(content)) + content)
        self.process.stdin.flush()

    def receive(self):
        return self.process.stdout.read(struct.unpack("q", self.process.stdout.read(8))[0])

    def ask(self, *messages):
        self.send(*messages)
        return struct.unpack("q", self.receive())[0]

    def read(self, address, size):
        self.send("read", address, size)
        return (self.receive(), self.receive())[0]

    def _table(self, program, dtype, instruction_set):
        if not (program and program.step):
            return self.ask("table", instruction_set)
        name = f"./step-{self.table.cache_info().misses}{self.library_suffix}"
        built = self.zig.build(
            *compiler.command(program, dtype, instruction_set), self.library_suffix
        )
        (self.folder / name).write_bytes(built)
        table = self.ask("load", name)
        assert table
        return table

    def launch(self, call, x, program=None):
        """As `cpu.launch`. The call's memory is copied there and back, and its addresses moved."""
        dtype, tables = packing.DTYPES.index(x.dtype), ()
        storages = {
            each.untyped_storage().data_ptr(): each.untyped_storage() for each in tensors_in(call)
        }
        blocks = {start: own.nbytes() for start, own in storages.items() if own.nbytes()}
        table = self.table(program, dtype, cpu.instruction_set)
        if type(call) is Resident:
            maps = array("q", self.read(table, 8 * len(resident_sources.maps(program.schedule))))
            resident._stage_tables.cache_clear()
            call, tables = resident.laid_out(call, program, maps.buffer_info()[0])
            resident._stage_tables.cache_clear()
            table, program = self.table(None, dtype, cpu.instruction_set), None
        name = packing.kernel_name(type(call))
        name = name.replace("scan", program.name) if program and not program.step else name
        tables = {own.buffer_info()[0]: own for own in tables if own}
        blocks |= {start: 8 * len(own) for start, own in tables.items()}
        there, free = {}, self.memory
        for start, size in blocks.items():
            there[start] = free + (start - free) % 64
            free = there[start] + size + 64
        assert free < self.memory + MEMORY

        def moved(content):
            words = np.frombuffer(content, np.int64)
            found = words.copy()
            for start, size in blocks.items():
                inside = (start <= words) & (words < start + size)
                found[inside] = words[inside] + (there[start] - start)
            return found.tobytes()

        for start, size in blocks.items():
            content = ctypes.string_at(start, size)
            self.ask("write", there[start], moved(content) if start in tables else content)
        kernel = self.ask("find", table, name)
        assert kernel, name
        assert self.ask("run", kernel, moved(packing.pack(call)), dtype, torch.get_num_threads())
        for start in blocks.keys() - tables.keys():
            ctypes.memmove(start, self.read(there[start], blocks[start]), blocks[start])
        self.ran.add(name)
