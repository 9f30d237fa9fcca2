"""The executors `serial` and `processes`."""

from collections.abc import Callable, Generator, Mapping, Sequence

from attrs import frozen

from steadyprice.protocols import Answers, Job, Query, Subproblems, Workforce


@frozen
class Serial:
    """Solves the subproblems sequentially, in this process."""

    def start(self, jobs: Sequence[Job], workers: int) -> Workforce:
        """Return an in-process worker pool, whatever `workers` is."""
        return _SerialWorkforce(jobs)

    def call_each[T](
        self, tasks: Sequence[Callable[[], T]], workers: int
    ) -> Generator[tuple[int, T | Exception]]:
        """Call `tasks` sequentially, and yield the index of each with its value or exception."""
        for index, task in enumerate(tasks):
            try:
                yield index, task()
            except Exception as error:
                yield index, error


class _SerialWorkforce:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs = jobs
        self._prepared: dict[int, Subproblems] = {}

    def answer(self, queries: Mapping[int, Query]) -> dict[int, Answers]:
        for index in queries.keys() - self._prepared.keys():
            self._prepared[index] = self._jobs[index].prepare()
        return {index: self._prepared[index].answer(query) for index, query in queries.items()}

    def close(self) -> None:
        self._prepared.clear()


@frozen
class Processes:
    """Solves the subproblems in parallel, in worker processes on this machine.

    Each worker keeps the models that it has built. A worker that crashes is replaced.
    """

    def start(self, jobs: Sequence[Job], workers: int) -> Workforce:
        """Return a process pool, or an in-process one if there is only one job or worker."""
        from steadyprice.executors.pool import ProcessPool

        if min(len(jobs), workers) <= 1:
            return Serial().start(jobs, workers)
        return ProcessPool(jobs, workers)

    def call_each[T](
        self, tasks: Sequence[Callable[[], T]], workers: int
    ) -> Generator[tuple[int, T | Exception]]:
        """Call each task in a fresh process."""
        from steadyprice.executors.pool import run_tasks

        return run_tasks(tasks, workers)
