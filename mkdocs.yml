site_name: torchdenoise
site_description: Image denoising and deblurring in PyTorch, with nothing to train, download or tune
use_directory_urls: false  # so that the built site also opens from the disk

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Home: index.md
  - install.md
  - Guides:
      - photographs.md
      - microscopy.md
      - stacks.md
      - deblurring.md
      - errors.md
      - pipelines.md
      - inverse-problems.md
      - papers.md
      - vectors.md
      - troubleshooting.md
  - Reference:
      - methods.md
      - noise.md
      - files.md
      - commands.md
      - benchmarks.md
      - references.md
  - API:
      - Overview: api.md
      - api/denoising.md
      - api/restoring.md
      - api/noise.md
      - api/papers.md
      - api/files.md
      - api/tools.md
      - api/stages.md
  - contributing.md

validation:
  omitted_files: warn
  anchors: warn

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [scripts/manual/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # the names load lazily, and a dataclass inherits arguments
            heading_level: 2
            docstring_section_style: list  # a table is too wide for a phone
            show_signature_annotations: false
            line_length: 44
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^extra_repr$"]
