site_name: jaxseir
site_description: Batch ODE solves with autodiff for compartmental epidemic models
use_directory_urls: false
exclude_docs: "*.py\n*.pyc"
hooks: [docs/hooks.py]
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:Filled"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_toc_entry: false
            show_source: false

nav:
  - index.md
  - Tutorials: [forecasting.md, tutorial-theory.md, tutorial-batches.md, choosing.md]
  - Models: [models.md, axes.md, events.md]
  - Running: [simulating.md, ensembles.md, scenarios.md, sensitivity.md, control.md]
  - Analysis: [analysis.md, stability.md, bifurcations.md, formulas.md, papers.md]
  - Data: [data.md, fitting.md, reporting.md, bayes.md, chance.md, optax.md, tracking.md]
  - Without Python: [commands.md, page.md, service.md]
  - Speed: [performance.md, backends.md, clusters.md]
  - Look up: [methods.md, glossary.md, errors.md, reference.md, architecture.md]
