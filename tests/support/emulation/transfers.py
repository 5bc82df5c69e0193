"""The PTX instructions that move values: between registers, threads and memory."""

import numpy as np

from emulation.numbers import decode, encode, width


def _listed(operand):
    return [each.strip() for each in operand.strip("{} ").split(",")]


def _move(machine, instruction):
    targets, sources = map(_listed, instruction.operands)
    if len(targets) == len(sources) == 1:
        return machine.set_bits(targets[0], machine.bits(sources[0]))
    part = width(instruction.types[0]) // max(len(targets), len(sources))
    if len(targets) == 1:
        parts = (decode(machine.bits(each), f"u{part}").astype(np.uint64) for each in sources)
        return machine.set_bits(targets[0], sum(each << n * part for n, each in enumerate(parts)))
    whole = machine.bits(sources[0])
    for n, target in enumerate(targets):
        machine.set_bits(target, whole >> n * part)
    return None


def _convert_address(machine, instruction):
    assert "shared" not in instruction.modifiers, "shared memory has no generic addresses here"
    _move(machine, instruction)


def _reach(machine, instruction, operand, size, count, writes):
    """The threads that take part, the memory in elements of `size` bytes, and their first ones."""
    base, _, offset = operand.strip("[] ").partition("+")
    threads = machine.threads if machine.active is None else np.flatnonzero(machine.active)
    addresses = machine.bits(base.strip())[threads].astype(np.int64) + int(offset or 0)
    if "local" in instruction.modifiers:  # Triton keeps only the low half of such an address.
        addresses = machine.local_base + (addresses - machine.local_base) % 2**32
    shared = any(each.startswith("shared") for each in instruction.modifiers)
    space = machine.shared if shared else machine.memory
    places = space.locate(addresses, size * count, threads, writes)
    return threads, space.bytes.view(f"u{size}"), places // size


def _passed_to_function(operand):
    """Such a parameter is kept as a register."""
    name = operand.strip("[] ").removesuffix("+0")
    return name if name.startswith(("param", "retval")) else None


def _load(machine, instruction):
    (targets, address), kind = instruction.operands, instruction.types[0]
    if name := _passed_to_function(address):
        return machine.set_bits(targets, machine.bits(name))
    targets = _listed(targets)
    threads, cells, places = _reach(
        machine, instruction, address, width(kind) // 8, len(targets), False
    )
    for n, target in enumerate(targets):
        bits = np.zeros(len(machine.threads), np.uint64)
        bits[threads] = cells[places + n]
        machine.set_bits(target, encode(decode(bits, kind), kind) if kind[0] == "s" else bits)
    return None


def _store(machine, instruction):
    (address, sources), size = instruction.operands, width(instruction.types[0]) // 8
    if name := _passed_to_function(address):
        return machine.set_bits(name, machine.bits(sources))
    sources = _listed(sources)
    threads, cells, places = _reach(machine, instruction, address, size, len(sources), True)
    for n, source in enumerate(sources):
        cells[places + n] = machine.bits(source)[threads]
    return None


def _add_atomically(machine, instruction):
    assert "add" in instruction.modifiers
    assert instruction.types[0][0] != "f", "a sum of floats would depend on the order"
    *target, address, addend = instruction.operands
    size = width(instruction.types[0]) // 8
    threads, cells, places = _reach(machine, instruction, address, size, 1, True)
    addends, before = (
        machine.bits(addend).astype(cells.dtype),
        np.zeros(len(machine.threads), np.uint64),
    )
    # The last thread goes first, so that nothing can rely on their order.
    for thread, place in zip(threads[::-1], places[::-1], strict=True):
        before[thread] = cells[place]
        cells[place] += addends[thread]
    for each in target:
        machine.set_bits(each, before)


def _shuffle(machine, instruction):
    target, source, lane, clamp, _ = instruction.operands
    assert clamp == "31"
    own, lanes = machine.threads % 32, machine.bits(lane).astype(np.int64)
    lanes = {"bfly": own ^ lanes, "idx": lanes}[instruction.modifiers[1]] % 32
    machine.set_bits(target, machine.bits(source)[machine.threads - own + lanes])


def _reduce_warp(machine, instruction):
    (target, source, _), (kind,) = instruction.operands, instruction.types
    reduce = {"min": np.min, "max": np.max, "add": np.sum}[instruction.modifiers[1]]
    warps = decode(machine.bits(source), kind).reshape(-1, 32)
    machine.set_bits(target, encode(reduce(warps, 1).astype(warps.dtype).repeat(32), kind))


def _matrix_cells(machine, instruction, address, count, writes):
    """For each 8x8 matrix, where each thread's pair of 16-bit elements lies."""
    assert {"m8n8", "b16"} <= {*instruction.modifiers}
    taking_part, lane = machine.active, machine.threads % 32
    machine.active = (lane < 8 * count) & (True if taking_part is None else taking_part)
    threads, cells, places = _reach(machine, instruction, address, 2, 8, writes)
    rows, machine.active = np.zeros_like(lane), taking_part
    rows[threads] = places
    row, column = lane[:, None] // 4, lane[:, None] % 4 * 2 + np.arange(2)
    row, column = (column, row) if "trans" in instruction.modifiers else (row, column)
    first = (machine.threads - lane)[:, None]
    return cells, [rows[first + 8 * n + row] + column for n in range(count)]


def _load_matrices(machine, instruction):
    targets, address = _listed(instruction.operands[0]), instruction.operands[1]
    cells, matrices = _matrix_cells(machine, instruction, address, len(targets), False)
    for target, places in zip(targets, matrices, strict=True):
        machine.set_bits(target, cells[places].view(np.uint32)[:, 0].astype(np.uint64))


def _store_matrices(machine, instruction):
    address, sources = instruction.operands[0], _listed(instruction.operands[1])
    cells, matrices = _matrix_cells(machine, instruction, address, len(sources), True)
    threads = slice(None) if machine.active is None else machine.active
    for source, places in zip(sources, matrices, strict=True):
        pairs = machine.bits(source).astype(np.uint32)[:, None].view(np.uint16)
        cells[places[threads]] = pairs[threads]


TRANSFERS = {
    "mov": _move,
    "cvta": _convert_address,
    "ld": _load,
    "st": _store,
    "atom": _add_atomically,
    "red": _add_atomically,
    "shfl": _shuffle,
    "redux": _reduce_warp,
    "ldmatrix": _load_matrices,
    "stmatrix": _store_matrices,
}
