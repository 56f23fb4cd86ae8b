site_name: deepsphere-tf
strict: true
theme: readthedocs
hooks: [scripts/docs_hook.py]
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: |
  /models/
  /datasets/

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(build|call|compute_output_shape|from_config|get_config)$"]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorial_fit.md
      - docs/tutorial_pretrained.md
      - docs/tutorial_cosmology.md
      - docs/tutorial_weather.md
      - docs/tutorial_translation.md
      - docs/tutorial_shapes.md
  - Manual:
      - docs/own_data.md
      - docs/forecasts.md
      - docs/inference.md
      - docs/translation.md
      - docs/layers.md
      - docs/graphs.md
      - docs/directions.md
      - docs/equivariance.md
      - docs/files.md
      - docs/layouts.md
      - docs/sky_maps.md
      - docs/grids.md
      - docs/tables.md
      - docs/meshes.md
      - docs/datasets.md
      - docs/training.md
      - docs/jobs.md
      - docs/tasks.md
      - docs/serving.md
      - docs/performance.md
      - docs/paper.md
      - docs/migrating.md
  - docs/reference.md
  - docs/contributing.md
  - CHANGELOG.md
