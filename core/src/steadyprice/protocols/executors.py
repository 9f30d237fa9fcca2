"""The protocols of executors, which distribute subproblems over workers."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Protocol, runtime_checkable

from attrs import frozen

from steadyprice.case import Horizon, Unit
from steadyprice.protocols.oracles import Answers, Oracle, Query, Subproblems


@frozen(eq=False)
class Job:
    """Units and the oracle that solves their subproblems. It is pickled and sent to a worker."""

    oracle: Oracle
    units: tuple[Unit, ...]
    horizon: Horizon

    def prepare(self) -> Subproblems:
        """Build the solver models in the calling process."""
        return self.oracle.prepare(self.units, self.horizon)


class Workforce(Protocol):
    """The worker pool of one run."""

    def answer(self, queries: Mapping[int, Query]) -> Mapping[int, Answers]:
        """Solve each query with the job of that index. Jobs without a query are skipped.

        `queries` is ordered by expected solve time, longest first.

        Raises:
            WorkersLostError: No worker is left.
        """

    def close(self) -> None:
        """Stop all workers, even in mid-solve."""


class Executor(Protocol):
    """Decides where the subproblems of oracles that are not vectorized are solved."""

    def start(self, jobs: Sequence[Job], workers: int) -> Workforce:
        """Start a pool of at most `workers` workers for `jobs`."""


@runtime_checkable
class Delegating(Protocol):
    """An executor that can also run arbitrary tasks, such as the runs of a comparison."""

    def call_each[T](
        self, tasks: Sequence[Callable[[], T]], workers: int
    ) -> Generator[tuple[int, T | Exception]]:
        """Call the tasks, `workers` at a time, and yield each one's index and value as it ends.

        A task that raises an error, or crashes its worker, yields an error and stops no other.
        Closing the generator stops all work.

        Raises:
            WorkersLostError: No worker is left.
        """
