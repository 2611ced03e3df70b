site_name: msplan
site_description: Planning under uncertainty, in Python
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey
    accent: teal
extra_css: [api/reference.css]
extra:
  generator: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/manual_formulas.py]
watch: [msplan]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [scripts/manual_docstrings.py]
            filters: ["!^_", "!^(from_dict|to_dict|nearest|numbers)$"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorial.md
      - Gallery:
          - Overview: gallery/index.md
          - gallery/hydro-week.md
          - gallery/battery.md
          - gallery/savings.md
          - gallery/order-cost.md
          - gallery/dasc.md
          - gallery/multistage-cases.md
          - gallery/two-stage-cases.md
  - How-to guides:
      - modelling.md
      - scenarios.md
      - prices-and-beliefs.md
      - training.md
      - simulation.md
      - water-values.md
      - reliability.md
      - report.md
      - parallel.md
      - troubleshooting.md
      - switching.md
  - Explanation:
      - theory.md
      - methods.md
      - quadratic-cuts.md
      - local-methods.md
      - solvers.md
      - performance.md
      - architecture.md
  - Reference:
      - commands.md
      - tables.md
      - formats.md
      - grids.md
      - systems.md
      - glossary.md
      - Python API:
          - Overview: api.md
          - api/model.md
          - api/scenarios.md
          - api/training.md
          - api/simulation.md
          - api/oracles.md
