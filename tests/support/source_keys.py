"""Static extraction of the dictionary keys and column names that another tool's source reads."""

import ast
import warnings

_KEY_FUNCTIONS = {"get", "make_penalty_rule", "_check_for_requirement", "zone_requirement_getter"}
_FILTER_FUNCTIONS = {"elements", "attributes"}


def extract_keys(paths):
    """Return the strings that Python files use in a lookup, a membership test or a filter."""
    keys = set()
    for path in paths:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            tree = ast.parse(path.read_text("utf-8"))
        for node in ast.walk(tree):
            keys.update(_iterate_keys(node))
    return keys


def _iterate_keys(node):
    candidates = []
    if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Load):
        candidates = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
    elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        candidates = [node.left]
    elif isinstance(node, ast.Call):
        function_name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
        if function_name in _KEY_FUNCTIONS:
            candidates = node.args[:1]
        elif function_name in _FILTER_FUNCTIONS:
            for keyword in node.keywords:
                yield keyword.value.value if keyword.arg == "element_type" else keyword.arg
    for candidate in candidates:
        if isinstance(candidate, ast.JoinedStr):  # The prefix of a numbered column
            candidate = candidate.values[0]
        if isinstance(candidate, ast.Constant) and isinstance(candidate.value, str):
            yield candidate.value
