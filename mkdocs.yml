site_name: hrk_torch
nav:
  - index.md
  - Use an emulator: [emulator.md, questions.md, rare-failures.md, inference.md, command-line.md, many-runs.md, handing-over.md, pitfalls.md]
  - Run a simulator: [campaigns.md, design-problems.md, studies.md, gradients.md, fidelities.md]
  - Write your own loop: [botorch.md, choosing.md, criteria.md, migrating.md]
  - Reference: [api.md, models.md, formats.md, upgrading.md, benchmarks.md, papers.md, architecture.md]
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
