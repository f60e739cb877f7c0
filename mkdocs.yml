site_name: dwimaps
site_description: Maps of tissue microstructure from diffusion MRI
strict: true
use_directory_urls: false  # so that the pages open from a folder; search needs a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette: { primary: indigo }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_keywords.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # One entry may describe several arguments.
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

nav:
  - Start:
      - Overview: index.md
      - choosing.md
      - trust.md
      - disease.md
      - glossary.md
  - Walk-throughs:
      - tutorial.md
      - cohort.md
      - protocol.md
  - How to:
      - Map axons: axons.md
      - Clean up a scan: cleanup.md
      - Read the report: report.md
      - Fit a BIDS study: bids.md
      - Tabulate regions and tracts: regions.md
      - Work in DIPY: dipy.md
      - Run on a cluster: clusters.md
      - Simulate tissue: simulation.md
      - Add a compartment: compartments.md
      - Contribute: contributing.md
  - Explanation:
      - models.md
      - posterior.md
      - exchange.md
      - departures.md
      - evidence.md
      - validation.md
      - performance.md
      - architecture.md
      - compiler.md
  - Reference:
      - inputs.md
      - outputs.md
      - reference/commands.md
      - reference/models.md
      - reference/python.md
      - sample.md
      - changelog.md
      - Licence: licence.md
