site_name: tilerestore
site_dir: build/site
strict: true
use_directory_urls: false  # The site then opens from the disk.
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network.
extra_css: [site.css]
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            force_inspection: true  # The keywords are put into the docstrings at import.
            show_root_heading: true
            show_root_full_path: false
            show_signature: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]

nav:
  - index.md
  - Walks: [walk-stack.md, walk-slide.md, walk-scene.md]
  - Guides: [psf.md, measuring.md, preview.md, napari.md, methods.md, pipelines.md, clusters.md]
  - Look-up:
      - formats.md
      - reference.md
      - api.md
      - performance.md
      - upgrading.md
      - example-scripts.md
      - pipeline-files.md
  - Background: [architecture.md, papers.md]
