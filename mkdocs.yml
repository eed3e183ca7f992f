site_name: blscore
strict: true
use_directory_urls: false  # so that it can be read from a disk
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  palette: { primary: white }
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., workflows]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - getting-started.md
  - Study methods:
      - tutorials/analyse-a-sweep.md
      - tutorials/compare.md
      - tutorials/large-m.md
      - tutorials/phase-diagram.md
      - method.md
      - study-files.md
      - test-functions.md
      - records.md
      - true-errors.md
      - comparing.md
      - stores.md
      - statistics.md
      - instability.md
      - reports.md
  - Learn from a simulator:
      - own-models.md
      - tutorials/simulator.md
      - resuming.md
      - templates.md
      - run-files.md
      - results.md
      - result-tables.md
      - learning.md
      - inputs.md
      - domains.md
  - Fit a table, and use a surrogate: [tables.md, findings.md, probabilities.md, what-if.md]
  - Use a cluster: [clusters.md, shards.md]
  - Evidence: [paper.md, rivals.md, accuracy.md, performance.md, limits.md]
  - Reference:
      - api.md
      - reference/spaces-and-designs.md
      - reference/surrogates.md
      - reference/bounds.md
      - reference/studies.md
      - reference/plots.md
  - Project: [changelog.md, formats.md, architecture.md]
