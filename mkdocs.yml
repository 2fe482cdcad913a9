site_name: rdmepar
theme: readthedocs
strict: true
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
nav:
  - Tutorial: index.md
  - meshes.md
  - models.md
  - methods.md
  - results.md
  - parareal.md
  - batches.md
  - mathematics.md
  - validation.md
  - performance.md
  - formats.md
  - api.md
  - migrating.md
  - architecture.md
