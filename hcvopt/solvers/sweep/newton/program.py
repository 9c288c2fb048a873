"""A problem on one mesh as the Newton kernels see it. See hcvopt_kernels.newton_layout."""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import address, aligned, entry
from hcvopt.solvers.sweep.newton.routines import Data, Direction, Model, Outcome, Settings
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.radau import SLOPES
from hcvopt_kernels.newton_layout import NEWTON, POINTS, TALLIES, WIDTH, Role

_SLOPES = np.ascontiguousarray(SLOPES)


class Origin(NamedTuple):
    """The scaled initial states, and their derivatives by the constants."""

    states: np.ndarray
    jacobian: np.ndarray  # (states, constants)
    hessians: np.ndarray  # (states, constants, constants)


class Program:
    """It holds an iterate, a step from it, and a trial along that.

    Arrays come and go as (cells, points, size). Cells of no width fill the last block of lanes.
    `origin` is the scaled initial states, or a function of the constants if those move them.
    """

    def __init__(
        self,
        model: Model,
        mesh: Mesh,
        values: np.ndarray,
        data: Data,
        keep: np.ndarray,
        origin: np.ndarray | Callable[[np.ndarray], Origin],
    ) -> None:
        self.model, (self.cells, n) = model, keep.shape
        self._blocks = -(-self.cells // WIDTH)
        variables = model.point.variables.stop
        self._constants = slice(n, variables - mesh.held.shape[1])
        column, home, role = _columns(mesh, n, self._constants.stop, self._blocks * WIDTH)
        sizes = self._allot(n, home.shape[1])
        self._settings, self._summary = np.zeros(len(Settings._fields)), np.zeros(TALLIES)
        self._tables = {
            "settings": self._settings,
            "summary": self._summary,
            "slopes": _SLOPES,
            "pattern": np.concatenate([model.jacobian, model.hessian]),
            "column": column,
            "home": home,
            "role": role,
        }
        fields = model.addresses | sizes | self._at
        fields |= {name: address(table) for name, table in self._tables.items()}
        self._record = np.array([tuple(fields[name] for name in NEWTON.names or ())], NEWTON)
        self._head = address(self._record), address(self._rows["constants"])
        self._step, self._attempt = entry("newton step", WIDTH), entry("newton trial", WIDTH)

        self._rows["constants"][: len(values)] = values[:, None]
        self._load_data(data)
        self._lanes("keep", 1)[...] = self._padded(keep[:, None], 1.0)
        self._moving_origin = origin if callable(origin) else None
        if not callable(origin):
            self._rows["origin"][:, 0] = origin

    def _allot(self, n: int, columns: int) -> dict[str, int]:
        """Lay out the workspace, and return the sizes that the kernels need."""
        model, points, chunks = self.model, self._blocks * POINTS, -(-columns // WIDTH)
        variables, size = model.point.variables.stop, model.point.cost.stop
        stage = (columns + n) * chunks
        regions = {
            "constants": model.constants,
            "data": points * model.data_size,
            "keep": self._blocks * n,
            "origin": n,
            "start": stage,
            "step": points * size,
            "iterate": points * size,
            "trial": points * size,
            "earlier": points * size,
            "local": points * (variables + len(model.jacobian) + len(model.hessian)),
            "factors": self._blocks * (POINTS * n) ** 2,
            "maps": points * variables * columns,
            "stages": (self._blocks * WIDTH + 2) * stage,
            "scratch": (columns + POINTS * variables + chunks + 2) * (columns + 2) + TALLIES,
        }
        *starts, end = accumulate(regions.values(), initial=0)
        self._at = dict(zip(regions, starts, strict=True))
        space = aligned(end * WIDTH).reshape(end, WIDTH)
        self._rows = {name: space[at : at + regions[name]] for name, at in self._at.items()}
        space[: self._at["step"]] = 0.0
        self._rows["stages"][-stage:] = 0.0
        return {
            "states": n,
            "variables": variables,
            "columns": columns,
            "chunks": chunks,
            "blocks": self._blocks,
            "point_size": size,
            "data_size": model.data_size,
            "jacobian_size": len(model.jacobian),
            "hessian_size": len(model.hessian),
        }

    def _lanes(self, region: str, points: int = POINTS) -> np.ndarray:
        """A view (blocks, lanes, points, size)."""
        return self._rows[region].reshape(self._blocks, points, -1, WIDTH).transpose(0, 3, 1, 2)

    def _padded(self, array: np.ndarray, filler: np.ndarray | float) -> np.ndarray:
        whole = np.empty((self._blocks * WIDTH, *array.shape[1:]))
        whole[: self.cells], whole[self.cells :] = array, filler
        return whole.reshape(self._blocks, WIDTH, *array.shape[1:])

    def _load_data(self, data: Data) -> None:
        table = np.concatenate(data, axis=-1)
        idle, clock = np.zeros(table.shape[-1]), data.clock[-1, -1]
        idle[: len(clock)], idle[1] = clock, 0.0
        self._lanes("data")[...] = self._padded(table, idle)

    def points(self, region: str = "iterate") -> np.ndarray:
        return self._lanes(region).reshape(self._blocks * WIDTH, POINTS, -1)[: self.cells]

    def remember(self) -> None:
        """Copy the iterate to the region `earlier`."""
        self._rows["earlier"][...] = self._rows["iterate"]

    def settle(self, points: np.ndarray, barrier: float) -> Outcome:
        """Make these the iterate. A step of no length finds the defects, and centres the rows."""
        idle = points[-1, -1].copy()
        idle[self.model.point.costates] = 0.0
        self._lanes("iterate")[...] = self._padded(points, idle)
        self._rows["step"][...] = 0.0
        now = self.attempt(Settings(barrier))
        self.accept()
        return now

    def step(self, settings: Settings) -> Direction:
        """Find the Newton step. Its slope is NaN if the Hessian needs a larger shift."""
        self._settings[:] = settings
        if self._moving_origin:
            self._state_start(self._moving_origin(self._rows["iterate"][self._constants, 0]))
        self._step(*self._head, self._at["iterate"])
        return Direction(*self._summary.tolist())

    def _state_start(self, origin: Origin) -> None:
        n = len(origin.states)
        constants = slice(1 + n, 1 + self._constants.stop)
        costates = -_SLOPES[:, 0] @ self._lanes("iterate")[0, 0, :, self.model.point.costates]
        start = self._rows["start"].reshape(self._record["columns"][0] + n, -1)
        start[constants, constants] = np.tensordot(costates, origin.hessians, 1)
        start[-n:, constants] = origin.jacobian

    def attempt(self, settings: Settings) -> Outcome:
        """Make the trial iterate."""
        self._settings[:] = settings
        if self._moving_origin:
            now, move = (self._rows[name][self._constants, 0] for name in ("iterate", "step"))
            self._rows["origin"][:, 0] = self._moving_origin(now + settings.length * move).states
        self._attempt(*self._head, self._at["iterate"], self._at["trial"])
        return Outcome(*self._summary.tolist())

    def accept(self) -> None:
        """Make the trial the iterate."""
        at, rows = self._at, self._rows
        at["iterate"], at["trial"] = at["trial"], at["iterate"]
        rows["iterate"], rows["trial"] = rows["trial"], rows["iterate"]


def _columns(mesh: Mesh, n: int, first: int, cells: int) -> tuple[np.ndarray, ...]:
    """The tables `column`, `home` and `role`. `first` is the first control among the variables."""
    m = mesh.held.shape[1]
    varies = np.count_nonzero(~mesh.held, axis=0) > 0
    counts = np.where(varies, POINTS, 1)
    starts = 1 + first + np.cumsum(counts) - counts
    columns = 1 + first + int(counts.sum())
    column = np.empty((first + m, POINTS), np.int64)
    column[:first] = 1 + np.arange(first)[:, None]
    column[first:] = starts[:, None] + varies[:, None] * np.arange(POINTS)

    home = np.tile(np.arange(columns), (cells + 2, 1))
    role = np.zeros((cells + 2, columns), np.int64)
    role[0, 1 + n : 1 + first], role[1:, 1 : 1 + first] = Role.CHOSEN, Role.CARRIED
    real, owner = slice(1, 1 + len(mesh.held)), np.repeat(np.arange(m), counts)
    tied = mesh.held[:, owner] & (home[0, 1 + first :] > starts[owner])
    home[real, 1 + first :] = np.where(tied, starts[owner], home[0, 1 + first :])
    role[real, 1 + first :] = np.where(tied, Role.UNUSED, Role.CHOSEN)
    if mesh.period is not None:
        carried = (np.diff(mesh.period) == 0)[:, None] & mesh.held[1:, owner]
        role[2 : real.stop, 1 + first :][carried] = Role.CARRIED
    return column, home, role
