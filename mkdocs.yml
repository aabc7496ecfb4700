site_name: ppd-torch
site_description: Image restoration and primal-dual solvers for PyTorch
use_directory_urls: false  # The site can then be read from a folder, without a server.
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
  navigation_depth: 2
markdown_extensions:
  - pymdownx.betterem: {smart_enable: all}  # The star of an adjoint is no emphasis.
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/photograph.md
      - tutorials/burst.md
      - tutorials/stack.md
      - tutorials/stars.md
      - tutorials/problem.md
      - tutorials/layer.md
  - Guides:
      - restoring.md
      - blind.md
      - merging.md
      - microscopy.md
      - astronomy.md
      - reconstructing.md
      - command.md
      - napari.md
      - datasets.md
      - solvers.md
      - operators.md
      - layers.md
      - extending.md
      - paper.md
  - Reference:
      - choices.md
      - formats.md
      - model-card.md
      - quality.md
      - benchmarks.md
      - reference/restoring.md
      - reference/solvers.md
      - reference/functions.md
      - reference/operators.md
      - reference/layers.md
      - reference/datasets.md
      - architecture.md
      - fast-paths.md
