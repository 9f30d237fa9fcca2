"""The claims of the solution quality section."""

import attrs

from steadyprice_report.diagnostics import build_diagnostic_tables, describe_solution_quality
from support.results import build_full_result


def test_claims_about_a_simplified_case_say_so():
    unsimplified = attrs.evolve(build_full_result(), ignored=())
    assert "simplified" not in " ".join(describe_solution_quality(unsimplified))
    result = attrs.evolve(
        unsimplified, reader="sptpy:relax=true", simplifications=("hydro is relaxed",)
    )
    assert "optimality gap for the simplified case" in " ".join(describe_solution_quality(result))
    rows = [tuple(row) for table in build_diagnostic_tables(result) for row in table.rows]
    assert ("hydro is relaxed",) in rows
    assert ("Reader", "sptpy", "relax=true", "") in rows
