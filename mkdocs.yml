site_name: hyperocp
site_description: Optimal control and time-optimal MPC on sparse hypergraphs
# Pages are files, so that the site works without a server.
use_directory_urls: false
strict: true
exclude_docs: |
  /site/*.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/graph-outline
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - search.highlight
extra:
  polyfills: [search/offline.js]
extra_css: [site/style.css]

hooks: [docs/site/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Docstrings describe related parameters together, and leave self-evident ones out.
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - md_in_html
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Gallery: gallery/index.md
  - Plan:
      - first-problem.md
      - plants.md
      - models.md
      - costs.md
      - waypoints.md
      - results.md
      - accuracy.md
      - fitting.md
  - Control:
      - controllers.md
      - tracking.md
      - dual-mode.md
      - real-machine.md
      - export.md
      - sweeps.md
  - Graphs and solvers:
      - edges.md
      - solvers.md
      - sparsity.md
      - large-graphs.md
      - troubleshooting.md
  - Background:
      - from-casadi.md
      - mathematics.md
      - reproduction.md
      - performance.md
      - architecture.md
      - contributing.md
  - Reference:
      - Overview: api.md
      - controllers: reference/controllers.md
      - plants: reference/plants.md
      - solvers: reference/solvers.md
      - hypergraph: reference/hypergraph.md
      - hypergraph.sparsity: reference/hypergraph.sparsity.md
not_in_nav: /gallery/*.md
