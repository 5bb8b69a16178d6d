site_name: drtl-jax
site_description: Doubly robust regression for a cohort that never measured a covariate
use_directory_urls: false  # so the pages open from a folder, with no server
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, drtl_jax]
extra_css: [site.css]

theme:
  name: material
  font: false  # no web fonts
  features: [content.code.copy, navigation.sections, navigation.footer, toc.follow]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            docstring_section_style: list

nav:
  - Home: index.md
  - Using it:
      - Is this method for my data?: suitability.md
      - designs.md
      - gaps.md
      - what-works.md
      - guide.md
      - command-line.md
      - r.md
      - models.md
      - marginal-effects.md
      - cox.md
      - persons.md
      - raking.md
      - two-sites.md
      - dask.md
      - bootstrap.md
      - saving.md
      - survey.md
      - diagnostics.md
      - learned.md
      - Extending: extending.md
  - Background:
      - method.md
      - paper.md
      - evidence.md
      - performance.md
  - reference.md
  - Contributing: contributing.md
