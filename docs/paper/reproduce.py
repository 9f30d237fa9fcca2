"""Reproduce the figures and tables of Zaourar and Malick's paper."""

import argparse
import sys
from pathlib import Path

from days import Day, load_or_solve_day
from hydro import TITLES, draw_day, format_table_2
from synthetic import reproduce_synthetic

FRENCH_READER = "smspp:hours=0.5,points=true"


def main() -> None:
    """Write the figures and tables, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("build/paper"), help="directory for figures and tables")
    add("--cache", type=Path, help="directory that keeps each priced day, to resume from")
    add("--size", choices=["tiny", "small", "full"], default="small", help="of the generated days")
    add("--days", type=int, default=27, help="how many days to generate")
    add("--quick", action="store_true", help="price one tiny day")
    add("--brazil", type=Path, help="directory that holds SPTpy's `case 1` and `case 10`")
    add("--brazil-settings", nargs="+", choices=list(TITLES), default=list(TITLES))
    add("--french", type=Path, nargs="+", default=[], help="SMS++ files of French hydro days")
    options = parser.parse_args()
    size, count = ("tiny", 1) if options.quick else (options.size, options.days)
    if count < 1:
        parser.error("--days must be at least 1")
    output_directory = options.out
    output_directory.mkdir(parents=True, exist_ok=True)

    reproduce_synthetic(output_directory)
    print((output_directory / "table-1.txt").read_text("utf-8"))
    generated = {
        f"{size}-{seed}": f"example:hydro-thermal:size={size},seed={seed}"
        for seed in range(1, count + 1)
    }
    days = {setting: _solve_days(generated, setting, options.cache) for setting in TITLES}
    tables = [format_table_2(days[setting], setting, "generated") for setting in TITLES]
    for setting in options.brazil_settings if options.brazil else ():
        real = {f"brazil-{day}": str(options.brazil / f"case {day}") for day in (1, 10)}
        tables.append(
            format_table_2(_solve_days(real, setting, options.cache), setting, "Brazilian")
        )
    for setting in TITLES if options.french else ():
        real = {f"france-{path.stem}": str(path) for path in options.french}
        french_days = _solve_days(real, setting, options.cache, FRENCH_READER)
        tables.append(format_table_2(french_days, setting, "French"))
    (output_directory / "table-2.txt").write_text("\n".join(tables), "utf-8")
    print("\n".join(tables))
    draw_day(sorted(days["paper"], key=lambda day: day.error)[count // 2], output_directory)


def _solve_days(
    sources: dict[str, str], setting: str, cache: Path | None, reader: str | None = None
) -> list[Day]:
    days = []
    for name, source in sources.items():
        print(f"Pricing {name} in the setting {setting}", file=sys.stderr)
        cache_path = cache and cache / f"{name}-{setting}.json"
        days.append(load_or_solve_day(source, setting, cache_path, reader))
    return days


if __name__ == "__main__":
    main()
