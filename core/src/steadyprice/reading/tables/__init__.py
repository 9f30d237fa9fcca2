"""The table format: a case as a directory of CSV files, or as an .xlsx workbook."""

from attrs import frozen

from steadyprice.case import Case
from steadyprice.parsing.sheets import find_table_files, is_workbook
from steadyprice.parsing.source import Source


@frozen
class CsvReader:
    """Reads the tables `demand`, `thermal` and so on, from a CSV directory or an .xlsx workbook."""

    def recognizes(self, source: Source) -> bool:
        """Return whether `source` is a workbook, or has a table that is specific to this format."""
        if not source.path.is_dir():
            return is_workbook(source.content)
        distinctive_tables = {"demand", "thermal", "renewable", "hydro"}
        return not distinctive_tables.isdisjoint(find_table_files(source.path))

    def read(self, source: Source) -> Case:
        """Return the case. Errors name the table and the row."""
        from steadyprice.reading.tables.loading import read_table_case

        return read_table_case(source)
