# `make docs` builds site/. The paths below are the repository's: see docs/site_hooks.py.
site_name: torchss
site_description: Semi-supervised causal inference in PyTorch
strict: true
hooks: [docs/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, torchss]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: README.md
      - Tutorial: docs/tutorial.md
      - Checking a language model: docs/verdicts.md
  - Guides:
      - Estimands: docs/estimands.md
      - Study designs: docs/designs.md
      - Surrogates and chosen labels: docs/surrogates.md
      - Times to an event: docs/survival.md
      - An expensive treatment: docs/treatment.md
      - Diagnostics and the report: docs/diagnostics.md
      - Sensitivity: docs/sensitivity.md
      - Individual effects: docs/prediction.md
      - Saved fits: docs/saving.md
      - Choosing a learner: docs/learners.md
      - Images: docs/images.md
      - Text: docs/text.md
      - Your own network: docs/lightning.md
      - Extending: docs/extending.md
      - Scale: docs/scale.md
  - Reference:
      - Glossary: docs/glossary.md
      - Limits and alternatives: docs/limits.md
      - Method and assumptions: docs/method.md
      - The default learner: docs/networks.md
      - Input files: docs/inputs.md
      - Columns: docs/columns.md
      - The command: docs/command.md
      - API at a glance: docs/api.md
      - torchss: api/torchss.md
      - torchss.learners: api/torchss.learners.md
      - torchss.datasets: api/torchss.datasets.md
  - Evidence:
      - Benchmarks: docs/benchmarks.md
      - Coverage: docs/coverage.md
      - The paper's results: docs/paper.md
  - Contributing: CONTRIBUTING.md

theme:
  name: material
  font: false  # the system's fonts, so that nothing is fetched
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 90
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            docstring_section_style: list
