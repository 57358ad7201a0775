# `make docs` builds this into build/site. Any warning fails the build.
site_name: qsurv-jax
site_description: Deep survival analysis in continuous time, in JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: /site/
hooks: [docs/site/pages.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would need the network
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # arguments may share a line, as in "given, cause: ..."
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 10000  # the browser wraps signatures
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

# index.md is the README. It, functional-api.md and api/ are made by docs/site/pages.py.
nav:
  - Home: index.md
  - Tutorials:
      - tutorial.md
      - multimodal-tutorial.md
      - getting-started.md
      - functional-api.md
  - How-to:
      - clinical-data.md
      - extensions.md
      - cox.md
      - sites.md
      - evaluating.md
      - intervals.md
      - interpreting.md
      - treatment-effects.md
      - validation.md
      - report.md
      - calculator.md
      - images.md
      - volumes.md
      - multimodal.md
      - embedding.md
      - methods.md
      - scikit-learn.md
      - own-models.md
      - benchmark.md
      - devices.md
      - upgrading.md
  - Reference:
      - glossary.md
      - command.md
      - input.md
      - settings.md
      - default-model.md
      - architecture.md
      - metrics.md
      - image-formats.md
      - formats.md
      - cohorts.md
      - imaging-cohorts.md
      - API:
          - Overview: api.md
          - api/fitting.md
          - api/models.md
          - api/analysis.md
          - api/data.md
          - api/datasets.md
          - api/functional.md
          - api/metrics.md
          - api/plots.md
          - api/images.md
          - api/networks.md
          - api/methods.md
          - api/training.md
  - Results:
      - defaults.md
      - speed.md
      - neutral-results.md
      - tcga-results.md
      - tabular-results.md
      - simulation-results.md
      - imaging-results.md
      - studies.md
