# The hooks run the tools of the active development environment, so their versions are those of
# the dependency groups in pyproject.toml.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: unsupported
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: unsupported
        types_or: [python, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        language: unsupported
        files: ^(core|plugins)/.*\.py$
        pass_filenames: false
      - id: import-contracts
        name: import contracts
        entry: lint-imports
        language: unsupported
        files: ^(core|plugins)/.*\.py$|^\.importlinter$
        pass_filenames: false
