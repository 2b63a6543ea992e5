site_name: levelcross
site_description: Exact queueing, storage and ruin models
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - names.md
  - Examples:
      - how-to/inference-fleet.md
      - how-to/call-centre.md
      - how-to/reservoir.md
      - how-to/insurer-capital.md
  - How to:
      - how-to/traces.md
      - how-to/size.md
      - how-to/servers.md
      - how-to/ruin.md
      - how-to/sweep.md
      - how-to/simulate.md
      - how-to/share.md
      - how-to/own-policy.md
      - how-to/arrivals.md
      - how-to/time.md
      - how-to/duals.md
      - how-to/mountains.md
  - Reference:
      - reference/api.md
      - reference/command-line.md
      - reference/trace-files.md
      - reference/model-files.md
      - reference/support.md
      - reference/performance.md
      - reference/platforms.md
  - Background:
      - background/method.md
      - background/accuracy.md
      - background/papers.md
      - background/asymptotics.md
      - background/renewal.md
      - background/two-boundaries.md
      - background/periods.md
      - background/simulation.md
      - background/fitting.md
  - contributing.md
