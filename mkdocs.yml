site_name: hrk_torch
nav:
  - index.md
  - emulator.md
  - questions.md
  - choosing.md
  - models.md
  - criteria.md
  - campaigns.md
  - studies.md
  - command-line.md
  - formats.md
  - migrating.md
  - pitfalls.md
  - benchmarks.md
  - architecture.md
  - api.md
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
