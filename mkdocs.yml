site_name: sqmc_jax
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py*"
hooks: [docs/hooks.py]
validation: { anchors: warn, omitted_files: warn }
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - admonition
  - attr_list
  - pymdownx.superfences
  - pymdownx.details
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:Examples]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            filters: ["!^_", "!^tree_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Start:
      - A first analysis: index.md
      - installing.md
      - from-particles.md
      - from-pomp.md
  - Writing models: [models.md, data.md, mechanistic.md, diffusions.md, panels.md]
  - Jobs: [filtering.md, fitting.md, inference.md, smoothing.md, forecasting.md, many-runs.md]
  - The method: [when-it-helps.md, twisting.md, performance.md, departures.md]
  - Notebooks:
      - notebooks/1_tour.md
      - notebooks/2_feynman_kac.md
      - notebooks/3_dimension.md
      - notebooks/4_diffusions.md
      - notebooks/5_inference.md
      - notebooks/6_smoothing_counts_tempering.md
      - notebooks/7_outbreak.md
      - notebooks/8_fitting.md
      - notebooks/9_live_outbreak.md
      - notebooks/10_panel.md
  - Reference:
      - api.md
      - reference/functions.md
      - reference/classes.md
      - reference/dist.md
      - reference/models.md
      - reference/plots.md
      - reference/qmc.md
  - Contributing: [contributing.md, architecture.md]
