import numpy as np
from attrs import evolve

import steadyprice
from steadyprice import Pipeline
from steadyprice_dask import Dask
from steadyprice_scip import Scip
from support.cluster import start_loopback_cluster
from support.workforce import CrashOnceOracle


def test_dask_result_is_unchanged_by_worker_crash(tmp_path):
    case = steadyprice.read_case("example:hydro-thermal:size=tiny")
    scip = Scip(gap=1e-4, node_limit=3)
    pipeline = Pipeline(oracles=["dp", scip], max_iterations=6, executor="serial")
    serial = steadyprice.solve(case, pipeline)
    with start_loopback_cluster(tmp_path, workers=2) as cluster:
        oracles = ["dp", CrashOnceOracle(scip, tmp_path)]
        executor = Dask(address=cluster.address)
        distributed = steadyprice.solve(case, evolve(pipeline, oracles=oracles, executor=executor))
        assert [worker.poll() for worker in cluster.workers].count(None) == 1
    assert (distributed.bound, distributed.estimate) == (serial.bound, serial.estimate)
    np.testing.assert_array_equal(distributed.prices["energy"], serial.prices["energy"])
