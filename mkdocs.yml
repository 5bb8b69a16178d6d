site_name: drtl-jax
site_description: Doubly robust regression for a cohort that never measured a covariate
use_directory_urls: false  # so the pages open from a folder, with no server
hooks: [docs/hooks.py]
exclude_docs: |
  /*.py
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
  - Learn:
      - A missing covariate: tutorial.md
      - A missing confounder: confounder.md
      - suitability.md
  - How to:
      - guide.md
      - reports.md
      - diagnostics.md
      - gaps.md
      - designs.md
      - survey.md
      - cox.md
      - persons.md
      - marginal-effects.md
      - models.md
      - raking.md
      - bootstrap.md
      - r.md
      - two-sites.md
      - dask.md
      - Extending: extending.md
  - Method and evidence:
      - method.md
      - evidence.md
      - simulations.md
      - paper.md
      - performance.md
  - Reference:
      - Python: reference.md
      - command-line.md
      - files.md
      - what-works.md
      - formats.md
  - Contributing: contributing.md
