site_name: torchsparse_bayes
strict: true
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - solvers.md
  - Tasks: [images.md, regression.md, series.md, layers.md, training.md, switching.md]
  - Families: [ccm.md, sbl.md, gist.md, mapmm.md, antisparse.md]
  - devices.md
  - performance.md
  - reproduction.md
  - papers.md
  - saving.md
  - extending.md
  - architecture.md
  - Reference: [reference/solvers.md, reference/parts.md, reference/tools.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/_docstrings.py]
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
