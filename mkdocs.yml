site_name: jaxpop
site_description: Attractor scans of seasonal population models, on JAX
strict: true

theme:
  name: readthedocs
  highlightjs: false

hooks:
  - docs/tools/hook.py

exclude_docs: /tools/

extra_css:
  - tables.css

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
  - Tutorial:
      - install.md
      - tutorial.md
      - notebooks/1-first-tongue-map.md
      - notebooks/2-your-own-seasonal-ode.md
      - notebooks/3-thresholds-and-sensitivities.md
      - notebooks/4-coexisting-attractors.md
  - How-tos:
      - epidemic.md
      - harvest.md
      - matrix.md
      - delays.md
      - xppaut.md
      - persistence.md
      - environment.md
      - fishery.md
      - fitting.md
      - explorer.md
      - unresolved.md
      - large-runs.md
      - gpus.md
  - Concepts:
      - classifier.md
      - methods.md
      - performance.md
      - Gallery:
          - gallery/index.md
          - gallery/consumer_resource.md
          - gallery/prey_predator.md
          - gallery/juvenile_adult.md
          - gallery/daphnia.md
          - gallery/life_histories.md
          - gallery/forced_predator_prey.md
          - gallery/blowflies.md
          - gallery/measles.md
          - gallery/voles.md
          - gallery/rossler.md
          - gallery/noise.md
      - architecture.md
      - glossary.md
  - Reference:
      - models.md
      - flows.md
      - drivers.md
      - catalogue.md
      - xppaut-syntax.md
      - results.md
      - gradients.md
      - draws.md
      - orbits.md
      - criteria.md
      - coexistence.md
      - thresholds.md
      - branches.md
      - atlas.md
      - plots.md
      - store-format.md
      - api.md
      - command-line.md
      - contributing.md
