site_name: daejax
theme: readthedocs
nav:
  - index.md
  - Models: [equations.md, components.md, modelica.md, model-files.md, matrices.md, nonlinear.md]
  - Data: [data.md, data-files.md, frequency.md]
  - Results: [fitting.md, variables.md, scale.md]
  - Reference: [command-line.md, formats.md, api.md, limits.md, coming-from.md]
  - Background: [method.md, benchmarks.md, architecture.md]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options: { warnings: false }
