site_name: hrk_torch
nav:
  - index.md
  - Getting started: [botorch.md, emulator.md, campaigns.md, command-line.md]
  - Tasks: [stochastic.md, questions.md, rare-failures.md, inference.md, design-problems.md, reliability.md, studies.md, gradients.md, fidelities.md, many-runs.md, handing-over.md, choosing.md, criteria.md, migrating.md, pitfalls.md]
  - Reference: [glossary.md, api.md, models.md, formats.md, upgrading.md, benchmarks.md, papers.md, architecture.md]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
