site_name: ddc-lightning
site_dir: dist/site
strict: true
theme: {name: readthedocs, highlightjs: false}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_", "!_tree$"]
            # A docstring may describe several arguments in one line.
            docstring_options: {warnings: false}

nav:
  - index.md
  - Learn:
      - tutorial.md
      - real_panels.md
      - background.md
      - identification.md
  - State a model:
      - studies.md
      - endings.md
      - continuous.md
      - files.md
      - shapes.md
      - extensions.md
      - python.md
  - Estimate:
      - choosing.md
      - networks.md
      - inference.md
      - lightning.md
      - sweeps.md
      - detergent.md
  - Use an estimate:
      - questions.md
      - counterfactuals.md
      - reports.md
  - Reference:
      - configuration.md
      - limits.md
      - outputs.md
      - api.md
      - method.md
      - solvers.md
      - benchmarks.md
      - architecture.md
      - data.md
      - glossary.md
      - references.md
