"""Format-independent input: `Source`, and the parsers for JSON, CSV, workbooks and cell values.

This package is below `protocols`, whose `Reader` takes a `Source`. The readers themselves are in
`steadyprice.reading`, which exports the public names.
"""
