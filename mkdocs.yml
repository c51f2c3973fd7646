site_name: psjax
site_description: Minimize large partially separable functions with JAX
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
extra_css: [site.css]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    primary: blue grey

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!suited_to$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Using psjax:
      - tutorial.md
      - other-tools.md
      - least-squares.md
      - manifolds.md
      - mixed-models.md
      - constraints.md
      - plain-functions.md
      - model-files.md
      - functions.md
      - jax.md
      - applications.md
      - methods.md
      - status.md
      - factorization.md
  - Comparing methods:
      - command-line.md
      - studies.md
      - problems.md
      - extending.md
  - Reference:
      - reference.md
      - api.md
      - algorithms.md
  - Measurements:
      - benchmarks.md
      - experiments/results/tables.md
      - experiments/results/ablation.md
      - reproduction.md
      - experiments/README.md
      - The report's counts: experiments/data/README.md
      - Every count of the report: experiments/results/report_tables.md
  - architecture.md
