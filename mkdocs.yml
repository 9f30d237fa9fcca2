site_name: steadyprice
site_description: Steady electricity prices for unit commitment, by Lagrangian decomposition
use_directory_urls: false # So that the built manual can be read from the disk.

theme:
  name: material
  font: false # Web fonts would need the network.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
  palette:
    primary: blue grey
    accent: blue

extra_css:
  - assets/manual.css

hooks:
  - docs/hooks/mathematics.py
  - docs/hooks/parts.py
  - docs/hooks/snippets.py

exclude_docs: |
  *.py
  *.txt
  __pycache__/
  /tutorial/steadyprice-demo/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - autorefs:
      resolve_closest: true
  - mkdocstrings:
      handlers:
        python:
          paths: [core/src, plugins/*/src]
          options:
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - admonition
  - attr_list
  - footnotes
  - mkdocs-click
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

nav:
  - Home: index.md
  - Tutorials:
      - tutorial/first-run.md
      - tutorial/plugin.md
  - Bring your data:
      - Spreadsheets: how-to/spreadsheets.md
      - PyPSA: how-to/pypsa.md
      - UnitCommitment.jl: how-to/ucjl.md
      - Egret: how-to/egret.md
      - Test systems: how-to/test-systems.md
      - Hydro and storage: how-to/hydro.md
      - Reserves: how-to/reserves.md
      - Networks: how-to/networks.md
      - Fuel and CO₂: how-to/budgets.md
      - Your own plant model: how-to/own-plant.md
  - How to:
      - how-to/stabilizers.md
      - how-to/firm-prices.md
      - how-to/recovery.md
      - how-to/settlement.md
      - how-to/reports.md
      - how-to/what-if.md
      - how-to/stochastic.md
      - how-to/rolling.md
      - how-to/solver.md
      - how-to/long-runs.md
      - how-to/compare.md
      - how-to/extend.md
  - Reference:
      - reference/cli.md
      - reference/parts.md
      - reference/results.md
      - reference/native-format.md
      - reference/thermal-units.md
      - reference/limits.md
      - reference/api.md
  - Background:
      - method.md
      - glossary.md
      - paper.md
      - benchmarks.md
  - Project:
      - changelog.md
      - maintaining.md
