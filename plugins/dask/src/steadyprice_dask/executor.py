"""The executor `dask` and its options."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from importlib.util import find_spec
from typing import TYPE_CHECKING

from attrs import field, frozen
from attrs.validators import gt

from steadyprice import InputError

if TYPE_CHECKING:
    from steadyprice.protocols import Job, Workforce
    from steadyprice_dask.cluster import Cluster


@frozen(kw_only=True)
class Dask:
    """Solves the subproblems on a Dask cluster, where each unit's model stays between rounds.

    Attributes:
        address: Your scheduler, as in `tcp://host:8786`. All of its workers are used, and they
            need the same packages as this process. Without it, a local cluster is started.
        timeout: Seconds to wait for the scheduler, and then for its first worker. A run that
            loses its scheduler or its last worker ends within as long.
    """

    address: str | None = None
    timeout: float = field(default=30.0, validator=gt(0))

    def start(self, jobs: Sequence[Job], workers: int) -> Workforce:
        """Return the cluster as a worker pool. It connects on its first query."""
        return self._create_cluster(jobs, min(workers, len(jobs)))

    def call_each[T](
        self, tasks: Sequence[Callable[[], T]], workers: int
    ) -> Generator[tuple[int, T | Exception]]:
        """Call the tasks on the cluster. `workers` is the size of a local one."""
        with closing(self._create_cluster((), min(workers, len(tasks)))) as cluster:
            yield from cluster.call_each(tasks)

    def _create_cluster(self, jobs: Sequence[Job], workers: int) -> Cluster:
        if find_spec("distributed") is None:
            raise InputError(
                'the executor "dask" needs Dask, which the extra "dask" brings. '
                "To add it now: pip install distributed"
            )
        from steadyprice_dask.cluster import Cluster

        return Cluster(self, jobs, workers)
