"""Print the seconds that solving some cases takes inside a process, under any release."""

import sys
import timeit

import steadyprice


def time_solve(path):
    case = steadyprice.read_case(path, ignore=["contingencies"] * ("matpower" in path))
    return min(timeit.repeat(lambda: steadyprice.solve(case), number=1, repeat=3))


if __name__ == "__main__":
    print(sum(map(time_solve, sys.argv[1:])))
