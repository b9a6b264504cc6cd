site_name: balancing
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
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
  - index.md
  - choosing.md
  - data.md
  - targets.md
  - designs.md
  - Methods:
      - methods/entropy.md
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
  - constraints.md
  - solvers.md
  - standard-errors.md
  - coverage.md
  - formulation.md
  - analysis.md
  - learners.md
  - diagnostics.md
  - workflows.md
  - partitions.md
  - own-method.md
  - replication.md
  - benchmarks.md
  - troubleshooting.md
  - weightit.md
  - compatibility.md
  - contributing.md
  - api.md
