site_name: rbo-lightning
site_description: Bilevel optimisation on Riemannian manifolds, as a PyTorch Lightning plugin

# The site loads nothing from the network: no web fonts, and mathematics is turned into MathML at build time.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [_site/style.css]
exclude_docs: |
  *.py
  __pycache__/
watch: [rbo_lightning, examples, README.md, CONTRIBUTING.md]

hooks:
  - docs/_site/mathematics.py
  - docs/_site/api.py
  - docs/_site/pages.py
  - docs/_site/redirects.py

# A page that is not listed here goes at the end of Guides. The hooks add the generated reference.
nav:
  - Getting started:
      - Overview: index.md
      - getting-started.md
      - upgrading.md
  - Guides:
      - few-shot.md
      - photos.md
      - kinks.md
      - networks.md
      - geometry.md
      - tasks.md
      - data.md
      - scaling.md
      - troubleshooting.md
  - Methods: methods.md
  - Theory:
      - theory.md
      - bibliography.md
  - Reference:
      - Overview: reference.md
      - cli.md
  - Results:
      - results.md
      - benchmarks/README.md
  - Contributing: CONTRIBUTING.md

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docs/_site/examples.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
