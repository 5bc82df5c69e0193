"""Runs a kernel's whole grid at once: each register is an array, with one element a thread."""

import re

import numpy as np

from emulation import instructions, memory, numbers

_WAITS_FOR_WARP = ("shfl", "ldmatrix", "stmatrix", "redux", "vote")
_RUNNING, _AT_WARP, _AT_BARRIER, _DONE = range(4)


class Machine:
    def __init__(self, kernel, blocks, block, shared_bytes, arguments, spans):
        """`arguments` has the bytes of each parameter, and `spans` the addresses of the tensors."""
        size = block[0] * block[1]
        self.kernel, self.threads = kernel, np.arange(blocks * size)
        self.active = None  # Which threads take part in this instruction, unless all do.
        inside = self.threads % size
        known = {"%tid.x": inside % block[0], "%tid.y": inside // block[0], "%laneid": inside % 32}
        known |= {"%ctaid.x": self.threads // size, "%nctaid.x": blocks}
        known |= {"%ntid.x": block[0], "%ntid.y": block[1]}
        self._buffers, static = [], 0
        private = sum(_padded(n) for space, n, _ in kernel.variables.values() if space == "local")
        self.local_base = self._allocate(private * len(self.threads) + 1)
        local = self.local_base + private * self.threads
        for name, content in zip(kernel.parameters, arguments, strict=True):
            known[name] = self._allocate(len(content), content)
        for name, (space, length, content) in sorted(kernel.variables.items(), key=_dynamic_last):
            length = _padded(length)
            if space == "shared":
                known[name], static = static, static + length
            elif space == "local":
                known[name], local = local, local + length
            else:
                known[name] = self._allocate(length, content)
        self._registers = {name: self._each(value) for name, value in known.items()}
        self._unset = self._each(2**64 - 1)
        self.shared = memory.Shared(blocks, size, static + shared_bytes)
        self.memory = memory.Global([*spans, *map(memory.span, self._buffers)])

    def _allocate(self, size, content=b""):
        self._buffers.append(np.frombuffer(bytearray(content.ljust(size, b"\0")), np.uint8))
        return self._buffers[-1].ctypes.data

    def _each(self, value):
        return np.broadcast_to(np.asarray(value).astype(np.uint64), self.threads.shape)

    def bits(self, operand):
        if (found := self._registers.get(operand)) is not None:
            return found
        if operand[0] in "!{":
            return self.bits(operand.strip("!{} ")) ^ np.uint64(operand[0] == "!")
        if re.match(r"-?\d", operand):
            self._registers[operand] = self._each(np.uint64(numbers.literal(operand)))
        return self._registers.get(operand, self._unset)

    def set_bits(self, operand, bits):
        operand = operand.strip("{} ")
        if self.active is not None:
            bits = np.where(self.active, bits, self.bits(operand))
        self._registers[operand] = bits

    def run(self):
        """Of threads that have parted, those furthest behind go first, so that they meet again."""
        places, states = np.zeros((2, len(self.threads)), int)
        with np.errstate(all="ignore"):
            while (state := states.min()) != _DONE:
                if state == _AT_BARRIER:
                    self.shared.barrier()
                    states[states == _AT_BARRIER] = _RUNNING
                    continue
                place = places[states == state].min()
                group = (states == state) & (places == place)
                states[group] = _RUNNING
                self._run_on(group, int(place), state == _AT_WARP, places, states)

    def _run_on(self, group, first, warp_is_here, places, states):
        """Until the group parts or waits, or others may join it."""
        everyone, joins = group.all(), set(places[~group & (states == _RUNNING)].tolist())
        for place in range(first, len(self.kernel.instructions)):
            instruction = self.kernel.instructions[place]
            name, self.active = instruction.name, None if everyone else group
            meets_warp = name in _WAITS_FOR_WARP or "warp" in instruction.modifiers
            if place != first and place in joins:
                places[group] = place
                return
            if meets_warp and not everyone and not (warp_is_here and place == first):
                places[group], states[group] = place, _AT_WARP
                return
            if instruction.guard:
                self.active = group & (self.bits(instruction.guard) & np.uint64(1) == 1)
            if name in ("bra", "ret", "exit", "bar", "barrier"):
                taken = group if self.active is None else self.active
                places[group] = place + 1
                if name == "bra":
                    places[taken] = self.kernel.labels[instruction.operands[0]]
                elif not meets_warp:
                    states[taken] = _DONE if name in ("ret", "exit") else _AT_BARRIER
                return
            try:
                instructions.execute(self, instruction)
            except Exception as error:
                error.add_note(f"In {self.kernel.name}: {instruction}")
                raise
        states[group] = _DONE


def _padded(length):
    return -(-length // 16) * 16


def _dynamic_last(variable):
    return variable[1].size == 0
