site_name: napari-laueot
site_dir: out/site
strict: true
theme:
  name: material
  font: false  # or each page would fetch its fonts from the web
  features: [navigation.sections, navigation.footer, content.code.copy]
exclude_docs: "*.py"
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., src_solver]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
hooks: [docs/tutorials.py]
nav:
  - index.md
  - Guides: [series.md, scan.md, crystal.md, watching.md, guide.md]
  - Tutorials: [tutorial.md, tutorial-figures.md]
  - Reference:
      [experiment.md, results.md, analysis.md, reference.md, conventions.md, cluster.md, store.md]
  - Method: [method.md, shapes.md, performance.md, paper.md]
  - development.md
