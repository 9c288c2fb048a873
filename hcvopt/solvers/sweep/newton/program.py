"""A problem on one mesh as the Newton kernels see it. See hcvopt_kernels.newton_layout."""

from functools import lru_cache
from itertools import accumulate

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.codegen.entries import address, entry, workspace
from hcvopt.errors import SolveError
from hcvopt.solvers.sweep.newton.routines import Model
from hcvopt.solvers.trajectories.options import Allowance
from hcvopt.solvers.trajectories.radau import SLOPES
from hcvopt_kernels import newton_mesh
from hcvopt_kernels.newton_layout import (
    LAST_FALL,
    MAX_ITERATIONS,
    MESH_TABLES,
    NEWTON,
    POINTS,
    SEARCH,
    TALLIES,
    WIDTH,
    Data,
    Ending,
    Point,
)
from hcvopt_kernels.newton_mesh import Cells, Stages

WHAT = "Newton's sweep"
_SLOPES = np.ascontiguousarray(SLOPES)
# One call of the kernel passes over so many rows of its workspace, in some hundredths of a second.
_ROWS_IN_A_CALL = 5_000_000
_lay_out = array_kernel(newton_mesh.lay_out, WHAT)


class Program:
    """The tables of a mesh, and a search on it. The search lives in this thread's workspace.

    The caller fills in the `given` points. The kernel fills in those `found`, and those `earlier`
    than the barrier's last fall. Cells of no width fill the last block of lanes.
    """

    def __init__(
        self, model: Model, mesh: Cells, values: np.ndarray, clock: tuple[np.ndarray, ...]
    ) -> None:
        sizes, cells = model.fields, len(mesh.held)
        padded, n = -(-cells // WIDTH) * WIDTH, sizes["states"]
        varying = mesh.held.shape[1] - int(np.count_nonzero(mesh.held.all(axis=0)))
        columns = 1 + sizes["variables"] + (POINTS - 1) * varying
        fields, self._rows = _laid_out(model, padded // WIDTH, columns)

        table = np.zeros((padded, POINTS, sizes["data_size"]))
        self.data = Data(*[table[..., part] for part in model.data])
        self.data.clock[:cells], self.data.stretch[:cells] = clock
        self.keep = np.empty((padded, sizes["variables"]))
        shapes = (sizes["variables"], 2), padded + 2, (padded + 2, columns)
        span, carried, used = (np.empty(shape, np.int64) for shape in shapes)
        stages = Stages(span, carried, used, self.keep)
        _lay_out(mesh, n, model.integrals, self.data, stages)

        iterates = np.zeros((3, padded, POINTS, sizes["point_size"]))
        self.given, self.found, self.earlier = (
            Point(*[points[..., part] for part in model.point]) for points in iterates
        )
        self._tables = span, carried, used, values, table, self.keep, *iterates
        self._record = np.array([(*fields, *map(address, self._tables))], NEWTON)
        self._search = np.zeros(1, SEARCH)
        self.search = self._search[0]

    def settle(self, barrier: float) -> None:
        """Find the defects of the given points, and no more."""
        self.search["barrier"] = barrier
        self._run(0)

    def aim(self, barrier: float, last_barrier: float) -> None:
        self.search["barrier"] = barrier
        self.search["last_barrier"] = min(last_barrier, LAST_FALL * barrier)

    def go_further(self, least_barrier: float) -> bool:
        """After convergence, let the barrier fall once more, if it can."""
        self.search["last_barrier"] *= LAST_FALL
        return bool(self.search["last_barrier"] >= least_barrier / 2)

    def iterate(self, allowance: Allowance) -> Ending:
        """Up to an Ending, or for as long as is worth while."""
        search, most = self.search, max(_ROWS_IN_A_CALL // self._rows, 1)
        taken, ending = int(search["iterations"]), Ending.NONE
        last = taken + MAX_ITERATIONS
        while not ending and taken < last:
            try:
                self._run(allowance.iterations_left(min(most, last - taken)))
            except SolveError:
                self._run(0)  # Even before the first step, a limit leaves an iterate.
                raise
            allowance.iterations += int(search["iterations"]) - taken
            taken, ending = int(search["iterations"]), Ending(search["ending"])
        return ending

    def _run(self, most: int) -> None:
        space = workspace(self._rows * WIDTH)
        entry("interior point", WIDTH)(address(self._record), address(self._search), space, most)


@lru_cache(maxsize=256)
def _laid_out(model: Model, blocks: int, columns: int) -> tuple[tuple[int, ...], int]:
    """The fields of the record before the mesh's tables, and the rows of the workspace."""
    sizes, points, chunks = model.fields, blocks * POINTS, -(-columns // WIDTH)
    n, fixed, variables = sizes["states"], sizes["fixed"], sizes["variables"]
    stage = (WIDTH * chunks + n) * chunks
    regions = {
        "constants": model.constants,
        "settings": 1,
        "data": points * sizes["data_size"],
        "keep": blocks * variables,
        "origin": n + fixed * (n + fixed),
        **dict.fromkeys(("iterate", "step", "trial", "earlier"), points * sizes["point_size"]),
        "local": points * sizes["local_size"],
        "factors": blocks * POINTS**2 * sizes["tile_count"],
        "maps": points * variables * columns,
        "stages": (blocks * WIDTH + 2) * stage,
        "filter": 2 * MAX_ITERATIONS // WIDTH,
        "scratch": (columns + 2 * WIDTH) ** 2 + TALLIES,
    }
    *starts, end = accumulate(regions.values(), initial=0)
    fields = sizes | dict(zip(regions, starts, strict=True))
    fields |= {"columns": columns, "chunks": chunks, "blocks": blocks, "stage_size": stage}
    fields |= {"slopes": address(_SLOPES), "pattern": address(model.pattern)}
    fields["tiles"] = address(model.tiles)
    return tuple(
        fields[name] for name in NEWTON.names or () if name not in MESH_TABLES.split()
    ), end
