site_name: jaxpop
site_description: Attractor scans of seasonal population models, on JAX
strict: true

theme:
  name: readthedocs
  highlightjs: false

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            line_length: 100

nav:
  - index.md
  - install.md
  - Models:
      - models.md
      - flows.md
      - catalogue.md
      - xppaut.md
  - Scans:
      - results.md
      - classifier.md
      - criteria.md
      - persistence.md
      - coexistence.md
      - thresholds.md
      - atlas.md
      - plots.md
      - explorer.md
  - Running:
      - command-line.md
      - large-runs.md
      - gpus.md
      - performance.md
  - Gallery:
      - gallery/index.md
      - gallery/consumer_resource.md
      - gallery/prey_predator.md
      - gallery/juvenile_adult.md
      - gallery/daphnia.md
      - gallery/life_histories.md
      - gallery/forced_predator_prey.md
      - gallery/rossler.md
  - Reference:
      - api.md
      - store-format.md
      - architecture.md
