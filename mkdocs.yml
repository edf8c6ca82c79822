site_name: egpjax
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - model.md
  - methods.md
  - analysis.md
  - fitting.md
  - maintenance.md
  - files.md
  - command-line.md
  - Other families: [jumps.md, ou.md, records.md, branching.md, hazard.md]
  - Building blocks: [random.md, special.md]
  - likelihoods.md
  - precision.md
  - performance.md
  - architecture.md
  - reference.md
  - bibliography.md
  - errata.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            inherited_members: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
