"""HiGHS on the LP relaxation of a case. It is a module so that spawned processes can import it."""

import multiprocessing
import os
import time
from multiprocessing.connection import wait
from threading import Thread

from steadyprice import read_case
from steadyprice.case import Case
from steadyprice.formulation import load_highs
from steadyprice.recovery import Market


def _solve_relaxation(source, limits, method, timeout, clock, pipe):
    case = source if isinstance(source, Case) else read_case(source)
    solver = load_highs(Market.of(case, limits).formulation.relaxed())
    solver.setOptionValue("solver", method)
    solver.setOptionValue("threads", 1)
    solver.setOptionValue("run_crossover", "off")
    pipe.send("built")
    pipe.recv()
    start_time = clock()
    thread = Thread(target=solver.run, daemon=True)
    thread.start()
    while thread.is_alive():
        if clock() - start_time > timeout:
            pipe.send(None)
            os._exit(0)
        thread.join(0.05)
    status = solver.modelStatusToString(solver.getModelStatus())
    pipe.send((status, clock() - start_time, solver.getObjectiveValue()))


def time_highs_relaxation(source, timeout, limits=None, clock=time.perf_counter):
    """Run the methods on a core each, and return the first's time, name and value.

    `source` is a case or its path, and `clock` measures the time within each process.
    `limits` are the keys of the post-contingency flow limits to include. Building is not timed.
    If no method finishes within `timeout` seconds, the name and the value are None.
    A process that dies, or ends without the optimum, raises an error.
    """
    # A forked process would inherit HiGHS's thread pool without its threads.
    context = multiprocessing.get_context("spawn")
    methods = {}
    processes = []
    try:
        for method in ("simplex", "ipm"):
            parent_pipe, child_pipe = context.Pipe()
            process = context.Process(
                target=_solve_relaxation, args=(source, limits, method, timeout, clock, child_pipe)
            )
            process.start()
            child_pipe.close()
            methods[parent_pipe] = method
            processes.append(process)
        for pipe in methods:
            pipe.recv()
        for pipe in methods:
            pipe.send("go")
        while methods:
            pipe = wait(list(methods))[0]
            method = methods.pop(pipe)
            if outcome := pipe.recv():
                status, seconds, value = outcome
                assert status == "Optimal", f"{method} ended as {status}"
                return seconds, method, value
        return timeout, None, None
    finally:
        for process in processes:
            process.kill()
            process.join()
