"""Print as JSON the CPU seconds of a plain solve of a case, and of settling it under all rules."""

import itertools
import json
import logging
import sys
import time
import timeit

from steadyprice import Pipeline, read_case, settle_schedule, solve

PIPELINE = Pipeline(workers=1)
RECOVERY = "augmented-lagrangian:polish=false,lp_prices=false"


class RuleStartRecorder(logging.Handler):
    """Records the CPU time at which each pricing rule first starts, by its label."""

    def __init__(self):
        super().__init__()
        self.start_times = {}

    def emit(self, record):
        if record.msg.startswith("Computing prices"):
            self.start_times.setdefault(record.args[0], time.process_time())
            print(record.getMessage(), time.process_time(), file=sys.stderr)


def measure_rules(path):
    """Return the times. `zero-make-whole` runs first, so that no other rule leaves it any cuts."""
    case = read_case(path)
    cleared = solve(case, Pipeline(workers=1, recovery=RECOVERY))
    plain_seconds = timeit.timeit(lambda: solve(case, PIPELINE), timer=time.process_time, number=1)

    recorder = RuleStartRecorder()
    logger = logging.getLogger("steadyprice.settlement.rules")
    logger.setLevel(logging.INFO)
    logger.addHandler(recorder)
    start_time = time.process_time()
    print("Plain solve", plain_seconds, "settling from", start_time, file=sys.stderr)
    result = settle_schedule(case, cleared, rules=["zero-make-whole", "all"], pipeline=PIPELINE)
    times = [start_time, *recorder.start_times.values(), time.process_time()]
    setup_seconds, *rule_seconds = (stop - start for start, stop in itertools.pairwise(times))
    return {
        "plain_seconds": plain_seconds,
        "setup_seconds": setup_seconds,
        "rule_seconds": dict(zip(result.rules, rule_seconds, strict=True)),
        "remarks": {name: row.list_remarks() for name, row in result.rules.items()},
        "make_whole": result.rules["zero-make-whole"].make_whole,
    }


if __name__ == "__main__":
    print(json.dumps(measure_rules(sys.argv[1])))
