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
exclude_docs: "*.py*"
nav:
  - Tutorial: index.md
  - gallery.md
  - meshes.md
  - models.md
  - continuous.md
  - potential.md
  - methods.md
  - results.md
  - parareal.md
  - batches.md
  - mathematics.md
  - validation.md
  - performance.md
  - formats.md
  - api.md
  - glossary.md
  - references.md
  - migrating.md
  - architecture.md
