site_name: rsrl
strict: true
use_directory_urls: false  # so that site/index.html opens from disk
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [docs/generate.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [rsrl]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warnings: false  # an entry may describe several names
            docstring_section_style: list
            extensions: ["docs/generate.py:Docstrings"]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Guide:
      - guide/tutorial.md
      - guide/deploying.md
      - guide/audit.md
      - guide/causes.md
      - guide/stress.md
      - guide/policies.md
      - guide/environments.md
      - guide/training.md
      - guide/tasks.md
      - guide/sweeps.md
      - guide/estimators.md
      - guide/finance.md
      - guide/glucose.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/settings.md
      - reference/formats.md
      - reference/limits.md
      - reference/method.md
      - reference/sampling.md
      - reference/robots.md
      - reference/glucose.md
  - Results:
      - results/audits.md
      - results/causes.md
      - results/locomotion.md
      - results/textbook.md
      - results/hardening.md
      - results/deploying.md
      - results/learning-rate.md
      - results/glucose.md
      - results/simglucose.md
      - results/estimators.md
      - results/streams.md
      - results/finance.md
      - results/speed.md
