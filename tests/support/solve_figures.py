"""Price a case and print what the benchmarks compare between releases. Each can run this file."""

import json
import sys
import time

import steadyprice


def main(source, settings_json):
    settings = json.loads(settings_json)
    start_time = time.perf_counter()
    start_cpu_time = time.process_time()
    pricing_times = []
    result = steadyprice.solve(
        steadyprice.read_case(source, reader=settings.pop("reader", None)),
        steadyprice.Pipeline(**settings),
        observer=lambda _: pricing_times.append(time.process_time() - start_cpu_time),
    )
    figures = {
        "seconds": time.perf_counter() - start_time,
        "cpu": time.process_time() - start_cpu_time,
        "pricing_cpu": pricing_times[-1],
        "status": result.status,
        "rounds": result.iterations,
        "bound": result.bound,
        "best_bound": getattr(result, "best_bound", result.bound),
        "error": result.oracle_error / abs(result.estimate),
        "gap": result.schedule and result.schedule.gap,
        "prices": next(iter(result.prices.values())).tolist(),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
