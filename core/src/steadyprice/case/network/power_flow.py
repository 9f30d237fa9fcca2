"""The topology of a network, and its DC power flow from one sparse factorization.

The nodes are the rows of a case's series. The *withdrawal* of a node is the net MW that the lines
deliver to it, which is minus its net injection.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case.balance import get_energy_series
from steadyprice.case.horizon import Horizon
from steadyprice.case.network.components import Line, Link
from steadyprice.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MIN_LODF_DENOMINATOR = 1e-11


def get_terminal_rows(branches: Sequence[Line | Link], series: Sequence[str]) -> Indices:
    """Return the series rows of each branch's source and target, of shape (branches, 2)."""
    rows = {name: row for row, name in enumerate(series)}
    buses = (bus for branch in branches for bus in (branch.source, branch.target))
    return np.array([rows[get_energy_series(bus)] for bus in buses], np.intp).reshape(-1, 2)


class SpanningForest:
    """A breadth-first spanning tree of each island.

    Attributes:
        roots: The root of each node's tree.
    """

    def __init__(self, terminal_rows: Indices, node_count: int) -> None:
        self._terminals: list[list[int]] = terminal_rows.tolist()
        adjacency: list[list[tuple[int, int]]] = [[] for _ in range(node_count)]
        for branch, (source, target) in enumerate(self._terminals):
            adjacency[source].append((target, branch))
            adjacency[target].append((source, branch))
        roots = [-1] * node_count
        self._depths = [0] * node_count
        self._parent_branches = [-1] * node_count
        for root in (node for node in range(node_count) if roots[node] < 0):
            roots[root] = root
            queue = [root]
            for node in queue:
                for neighbour, branch in adjacency[node]:
                    if roots[neighbour] < 0:
                        roots[neighbour] = root
                        self._parent_branches[neighbour] = branch
                        self._depths[neighbour] = self._depths[node] + 1
                        queue.append(neighbour)
        self.roots: Indices = np.array(roots, np.intp)

    def iterate_cycles(self) -> Iterator[dict[int, int]]:
        """Yield the fundamental cycles, as each branch's orientation: 1 from source to target."""
        tree_branches = set(self._parent_branches)
        for branch, (tail, head) in enumerate(self._terminals):
            if branch not in tree_branches:
                cycle = {branch: 1}
                while head != tail:
                    if self._depths[head] >= self._depths[tail]:
                        head = self._add_parent_branch(head, 1, cycle)
                    else:
                        tail = self._add_parent_branch(tail, -1, cycle)
                yield cycle

    def find_bridges(self) -> Mask:
        """Mark the branches that lie on no cycle, so that the loss of one splits its island."""
        is_bridge = np.ones(len(self._terminals), bool)
        for cycle in self.iterate_cycles():
            is_bridge[list(cycle)] = False
        return is_bridge

    def _add_parent_branch(self, node: int, direction: int, cycle: dict[int, int]) -> int:
        """Extend a cycle toward (1) or from (-1) the root, and return the node's parent."""
        branch = self._parent_branches[node]
        source, target = self._terminals[branch]
        cycle[branch] = direction if source == node else -direction
        return target if source == node else source


class DcPowerFlow:
    """Line flows as a function of the withdrawals.

    A line's flow is `susceptance × (angle at source − angle at target − phase shift)`. The root of
    each island is its slack bus.

    Attributes:
        terminal_rows: The series rows of each line's source and target.
        forest: The spanning forest of the lines.
    """

    def __init__(self, lines: Sequence[Line], series: Sequence[str], horizon: Horizon) -> None:
        self._lines = lines
        self._horizon = horizon
        self.terminal_rows = get_terminal_rows(lines, series)
        self.forest = SpanningForest(self.terminal_rows, len(series))
        self._susceptances = np.array([line.susceptance for line in lines])
        self._is_nonslack = self.forest.roots != np.arange(len(series))

    def compute_flows(self, withdrawals: Floats) -> Floats:
        """Return MW of shape (lines, periods), for withdrawals of shape (series, periods)."""
        return self._compute_unshifted_flows(withdrawals) + self.phase_shift_flows

    @cached_property
    def phase_shift_flows(self) -> Floats:
        """The loop flows that the phase shifts cause at zero withdrawals."""
        flows = np.zeros((len(self._lines), self._horizon.periods))
        for row, line in enumerate(self._lines):
            if line.phase_shift != 0:
                flows[row] -= line.susceptance * np.radians(line.phase_shift)
        if not flows.any():
            return flows
        return flows - self._compute_unshifted_flows(self.incidence.T @ flows)

    def compute_ptdf(self, weights: Floats) -> Floats:
        """Return the sensitivity of some weighted sums of flows to each withdrawal.

        `weights` has the shape (lines, sums), and the result (series, sums).
        """
        return self._solve_angles(self.incidence.T @ (self._susceptances[:, None] * weights))

    def compute_lodf(self, outaged_lines: Indices) -> Floats:
        """Return the line outage distribution factors, of shape (lines, outaged lines).

        An outage is equivalent to a transfer between the line's terminals that equals its flow.
        """
        factors = self._compute_unshifted_flows(self.incidence[outaged_lines].T.toarray())
        diagonal = outaged_lines, np.arange(len(outaged_lines))
        denominators = 1.0 - factors[diagonal]
        for line in outaged_lines[np.abs(denominators) < _MIN_LODF_DENOMINATOR]:
            name = self._lines[line].name
            raise InputError(
                f'line "{name}": without it the susceptances between its ends cancel, so its '
                "outage leaves the flows undetermined",
                name,
            )
        factors /= denominators
        factors[diagonal] = -1.0
        return factors

    @cached_property
    def incidence(self) -> csr_array:
        """A row for each line, with −1 at its source and 1 at its target."""
        from scipy.sparse import csr_array

        line_count = len(self._lines)
        values = np.tile([-1.0, 1.0], line_count)
        row_starts = 2 * np.arange(line_count + 1)
        shape = line_count, len(self._is_nonslack)
        return csr_array((values, self.terminal_rows.ravel(), row_starts), shape=shape)

    def _compute_unshifted_flows(self, withdrawals: Floats) -> Floats:
        flows: Floats = self.incidence @ self._solve_angles(withdrawals)
        flows *= self._susceptances[:, None]
        return flows

    def _solve_angles(self, withdrawals: Floats) -> Floats:
        """Return the negated voltage angles, which increase toward the buses that withdraw."""
        angles = np.zeros(withdrawals.shape)
        if self._is_nonslack.any():
            angles[self._is_nonslack] = self._susceptance_lu.solve(withdrawals[self._is_nonslack])
        return angles

    @cached_property
    def _susceptance_lu(self) -> Any:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        incidence = self.incidence[:, self._is_nonslack]
        matrix = csc_array(incidence.T @ incidence.multiply(self._susceptances[:, None]))
        try:
            return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise InputError(
                "network: negative susceptances cancel the others between some buses, so the "
                "flows there are undetermined"
            ) from error
