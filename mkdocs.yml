site_name: basso_torch
strict: true
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 100
            merge_init_into_class: true
            members_order: source
            # The second pattern lists methods of public classes that only the package itself calls.
            filters: ["!^_", "!^(decode|index|responses|takes_choices|rows_expected|bytes_needed|working_bytes|prepared|of|[gs]et_extra_state|extra_repr)$"]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
nav:
  - Overview: index.md
  - tutorial.md
  - glossary.md
  - Tasks:
      - parameters.md
      - constraints-and-noise.md
      - gradients.md
      - fits.md
      - wide-rounds.md
      - many-problems.md
      - simulators.md
      - campaigns.md
      - long-runs.md
      - sweeps.md
      - extending.md
  - Background:
      - algorithm.md
      - benchmarks.md
      - paper.md
      - upgrading.md
  - reference.md
  - command-line.md
