site_name: libre-jax
site_description: Deterministic global optimization of black-box functions, in JAX
# docs/build.py writes the pages, and then runs Zensical.
docs_dir: build/pages
site_dir: build/site
strict: true
# The site needs no network. Its pages open from a folder too, but its search needs a server.
use_directory_urls: false

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
  palette:
    primary: blue grey
    accent: deep orange

extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            separate_signature: false
            show_bases: false
            show_root_toc_entry: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

nav:
  - Home: index.md
  - Tutorials:
      - A strategy study: tutorials/strategy-study.md
      - A costly simulation: tutorials/costly-simulation.md
      - Many fits: tutorials/many-fits.md
      - Notebooks:
          - notebooks/1_libre_step_by_step.md
          - notebooks/2_sweep_and_alpha.md
          - notebooks/3_writing_a_strategy.md
          - notebooks/4_curve_fits.md
          - notebooks/5_costly_black_box.md
          - notebooks/6_several_objectives.md
          - notebooks/7_a_new_partition.md
          - notebooks/8_learning_a_rule.md
          - notebooks/9_a_papers_tables.md
  - Strategy studies:
      - batches.md
      - plugins.md
      - research.md
      - studies.md
      - test-problems.md
      - catalogue.md
      - pictures.md
      - gpu.md
  - Your own problem:
      - choosing.md
      - minimize.md
      - workers.md
      - variables.md
      - outcomes.md
      - objectives.md
      - tuning.md
      - fits.md
      - custom-fits.md
      - compiling.md
  - Methods:
      - algorithms.md
      - hybrid.md
      - fit-method.md
      - architecture.md
  - Measurements:
      - results.md
      - benchmarks.md
      - thesis.md
  - Reference:
      - Overview: reference.md
      - reference/entries.md
      - reference/inputs.md
      - reference/results.md
      - reference/algorithms.md
      - reference/strategies.md
      - reference/plug-ins.md
      - reference/tools.md
      - reference/constants.md
      - formats.md
      - CHANGELOG.md
      - CONTRIBUTING.md
