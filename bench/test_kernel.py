"""Inside the batch kernel, on `tresna`: its instructions, its operations, and the peak."""

import ctypes
import platform
import re
from collections import Counter

import numpy as np
import pytest
from numba import cfunc, types

import hcvopt
from bench.cases import TOL, copies, scenarios, value_rows
from hcvopt.codegen.emit import compile_tapes
from hcvopt.codegen.entries import address, compile_entry, entry, workspace
from hcvopt.codegen.rk4 import sweep_lanes, sweep_model, sweep_routines
from hcvopt.codegen.tape import record
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.sweep.mesh_sequence import sequence_for
from hcvopt.solvers.trajectories.options import Options
from hcvopt_kernels.lanes import OPTIONS, Rows
from hcvopt_kernels.layout import workspace_rows

_COUNT, _COUNTED, _STEPS, _LANES = 4096, 320, 16, sweep_lanes()
# An RK4 step of the forward pass, and its adjoint.
_ROUTINES = "advance_step", "retreat_step"
_FLOPS = {"add", "sub", "mul", "div", "sq", "twice", "inv", "sqrt"}
# x86 arithmetic on doubles: the operation, p for packed or s for scalar, and the operands.
_ARITHMETIC = re.compile(r"^\s*v?(add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s(.*)", re.M)
problem = hcvopt.load("tresna")
tapes = record(*sweep_routines(problem.graph, False, _LANES))[0]
flops = {name: sum(i[0] in _FLOPS for i in tapes[name].instructions) for name in _ROUTINES}


@pytest.mark.parametrize("width", [32, 64])
def test_peak(meter, width):
    """Independent chains of multiply-adds that never leave the registers."""

    @cfunc(types.none(Rows(width), types.int64, types.float64, types.float64), **OPTIONS)
    def chains(rows, length, factor, offset):
        value = rows[0]
        for _ in range(length):
            value = value * factor + offset
        rows[0] = value

    arguments = ctypes.c_int64, ctypes.c_int64, ctypes.c_double, ctypes.c_double
    run = ctypes.CFUNCTYPE(None, *arguments)(chains.address)
    values, length = np.arange(float(width)), 200_000
    meter.time(lambda: run(address(values), length, 0.5, 1.0), 2 * width * length)
    assert values == pytest.approx(2.0)


def test_passes(meter):
    """Forward and backward passes alone. An item is one operation of the model's."""
    sequence = sequence_for(core_of(problem), Options())
    level, model = (
        sequence.levels[sequence.level_with(_STEPS)],
        sweep_model(problem.graph, _LANES, False),
    )
    rows, policy = value_rows(problem, scenarios(problem, _COUNT)), np.full(level.size, 0.5)
    outcomes = np.empty((_COUNT, 2))
    space = workspace(_LANES * workspace_rows(model[0], level.steps, level.size))
    inputs = address(model), address(level.record), space, address(rows), _COUNT, address(policy)
    passes = entry("evaluate", _LANES)
    meter.time(
        lambda: passes(*inputs, address(outcomes), 0, 0, 0, 0),
        _COUNT * level.steps * sum(flops.values()),
    )
    meter.note(forward=flops["advance_step"], backward=flops["retreat_step"])
    simulated = hcvopt.simulate_batch(problem, scenarios(problem, _COUNT), {"u": 0.5, "v": 0.5})
    assert outcomes[:, 0] == pytest.approx(simulated["objective"].to_numpy(), rel=1e-2)


def flops_during(call, width):
    """The model's operations in all lanes, counted by standing between it and the kernel."""
    model, calls = sweep_model(problem.graph, width, False), Counter()

    def counter(name):
        kind = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * tapes[name].pointers)
        routine = kind(int(model[name][0]))
        return kind(lambda *pointers: calls.update([name]) or routine(*pointers))

    original, counters = model.copy(), {name: counter(name) for name in _ROUTINES}
    try:
        for name, function in counters.items():
            model[name] = ctypes.cast(function, ctypes.c_void_p).value
        call()
    finally:
        model[:] = original
    assert calls.keys() == set(_ROUTINES)
    return width * sum(calls[name] * flops[name] for name in _ROUTINES)


def test_operations(meter):
    """A whole batch. Lanes that finish early wait for the rest, so single solves do less."""
    table = scenarios(problem, 8 * _COUNT)
    few = table[:_COUNTED]
    executed = flops_during(lambda: hcvopt.solve_batch(problem, few, 1, tol=TOL), _LANES)
    needed = flops_during(lambda: [hcvopt.solve(p, tol=TOL) for p in copies(problem, few)], 1)
    meter.time(lambda: hcvopt.solve_batch(problem, table, 1, tol=TOL), len(table))
    meter.note(executed=executed / _COUNTED, needed=needed / _COUNTED)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize("part", ["model", "kernel"])
def test_assembly(meter, part):
    """Times the compilation, and counts the arithmetic instructions that come of it."""

    def compile_part():
        if part == "kernel":
            return compile_entry("sweep", _LANES, "inspected")
        return compile_tapes("inspected", [tapes[name] for name in _ROUTINES], _LANES)

    assembly = meter.time(compile_part, rounds=1)._library.get_asm_str()
    found = _ARITHMETIC.findall(assembly)
    packed = [(operation, operands) for operation, kind, operands in found if kind == "p"]
    registers = Counter(re.findall(r"%([xyz])mm", " ".join(operands for _, operands in packed)))
    meter.note(
        packed=len(packed),
        scalar=len(found) - len(packed),
        bits={"x": 128, "y": 256, "z": 512}[registers.most_common(1)[0][0]],
        fused=sum(operation.startswith("f") for operation, _ in packed),
        divisions=sum(operation == "div" for operation, _ in packed),
        accesses=len(re.findall(r"^(?=.*%[xyz]mm).*\(%", assembly, re.M)),
    )
    assert len(packed) > 0.9 * len(found)
