site_name: torch_fl
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
hooks: [scripts/front_page.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start here: [tutorial.md, patterns.md]
  - Guides:
      - interface.md
      - certify.md
      - check.md
      - recipes.md
      - fairness.md
      - sklearn.md
      - minimize.md
      - least-squares.md
      - federated.md
      - safe-rl.md
      - grpo.md
      - troubleshooting.md
  - API reference:
      - reference/core.md
      - reference/optimizers.md
      - reference/minimize.md
      - reference/fairness.md
      - reference/integrations.md
  - Results:
      - examples.md
      - benchmarks.md
      - benchmarks-guarantees.md
      - benchmarks-solvers.md
      - benchmarks-applications.md
      - performance.md
      - papers.md
  - Background: [method.md, architecture.md]
