site_name: casa-hyperairi
site_description: HyperAIRI wideband radio imaging as a CASA task
strict: true
# With these two, site/index.html opens from the disk and fetches nothing.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site/manual.css]
exclude_docs: |
  site/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/mathml.py]
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.escapeall
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstring_math.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - Start:
      - index.md
      - install.md
      - tclean.md
  - Examples:
      - tutorial.md
      - lines.md
      - mosaics.md
      - single-dish.md
      - polarisation.md
      - pipelines.md
      - engine.md
  - Using the task:
      - warnings.md
      - reruns.md
      - selfcal.md
      - report.md
      - compare.md
      - uncertainty.md
      - The drop-in tclean: dropin.md
      - outliers.md
      - mpi.md
  - Reference:
      - parameters.md
      - products.md
      - data.md
      - reference.md
      - conventions.md
  - How it works:
      - method.md
      - denoiser.md
      - simulation.md
      - benchmarks.md
      - architecture.md
