site_name: nsa-ode
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-chtml.js
nav:
  - Tutorial: index.md
  - How to:
      - Study an energy: energy.md
      - Bring your own mathematics: own.md
      - Read data and formulas: data.md
      - Sweep and tune: sweeps.md
  - Background:
      - The mathematics: mathematics.md
      - The papers, checked: papers.md
      - Gallery: gallery.md
      - Accuracy and limits: accuracy.md
      - Performance: performance.md
  - Reference:
      - Catalogue: catalogue.md
      - API and command line: reference.md
      - Saved files: format.md
  - Contributing: contributing.md
