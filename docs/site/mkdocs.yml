site_name: mrmf
docs_dir: ..
site_dir: ../../build/site
use_directory_urls: false
exclude_docs: |
  /site/
  __pycache__/
theme:
  name: material
  font: false
validation: {anchors: warn}
hooks: [hooks.py]
markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            separate_signature: true
            members_order: source
            show_bases: false
nav:
  - index.md
  - From runs:
      - data.md
      - error_bars.md
      - workflow.md
      - simulators.md
      - recipes.md
      - results.md
  - From covariance matrices:
      - matrices.md
      - choosing.md
      - paper.md
  - trends.md
  - solvers.md
  - The course:
      - lessons/1_geometry.md
      - lessons/2_statistics.md
      - lessons/3_optimisation.md
      - lessons/4_regression.md
      - lessons/5_control_variates.md
      - lessons/6_solvers.md
      - lessons/7_rotations.md
      - lessons/8_downstream.md
      - lessons/9_the_default.md
  - Reference:
      - limits.md
      - mathematics.md
      - api.md
      - upgrading.md
      - contributing.md
