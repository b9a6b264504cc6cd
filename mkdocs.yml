# Read by Zensical. Build the site with `python -m tools.site`.
site_name: balancing
site_description: Covariate balancing weights for Python, each method declared as a CVXPY problem.
use_directory_urls: false  # so that the links also work in a copy on disk
theme:
  font: false  # it would be fetched from the internet
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - search.highlight
extra_css:
  - assets/katex/katex.min.css
  - assets/site.css
extra_javascript:
  - assets/katex/katex.min.js
  - assets/typeset.js
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/name:pymdownx.superfences.fence_div_format
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: __all__
            filters: ["!^_", "!^internals$"]
nav:
  - Home: index.md
  - Lessons:
      - lessons/index.md
      - lessons/1-why-reweight.md
      - lessons/2-entropy-from-scratch.md
      - lessons/3-tolerance-and-variance.md
      - lessons/4-duality.md
      - lessons/5-weights-and-regression.md
      - lessons/6-kernel-balancing.md
      - lessons/7-energy-balancing.md
      - lessons/8-biconvex-dcb.md
      - lessons/9-solvers-and-scaling.md
      - lessons/10-a-new-method.md
      - lessons/11-synthetic-control.md
  - Running a study:
      - choosing.md
      - data.md
      - diagnostics.md
      - adjustment.md
      - standard-errors.md
      - analysis.md
      - survival.md
      - panels.md
      - combining.md
      - learners.md
      - targets.md
      - surveys.md
      - designs.md
      - workflows.md
      - new-rows.md
      - partitions.md
  - Methods:
      - methods/entropy.md
      - methods/tilting.md
      - methods/stable.md
      - methods/calibration.md
      - methods/direct.md
      - methods/arb.md
      - methods/kdb.md
      - methods/energy.md
      - methods/dcb.md
      - methods/ipw.md
      - methods/cbps.md
      - methods/nawt.md
      - methods/d2vd.md
  - Changing the problem:
      - formulation.md
      - constraints.md
      - solvers.md
      - own-method.md
  - Evidence:
      - benchmarks.md
      - coverage.md
      - replication.md
  - Reference:
      - troubleshooting.md
      - weightit.md
      - api.md
      - compatibility.md
      - contributing.md
