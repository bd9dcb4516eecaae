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
      - Bring your own mathematics: own.md
      - Read data and formulas: data.md
      - Derive a method's ODE: derive.md
      - Study an energy: energy.md
      - Prove or refute an energy: certify.md
      - Rates, sums and theorems with symbols: theorems.md
      - Methods as papers write them: as-written.md
      - Prove it for another class: classes.md
      - Make a method from a flow: discretize.md
      - Go from a new step to a paper: report.md
      - Solve saddle points and monotone equations: operators.md
      - Find an energy: find-energy.md
      - Use SGD and Adam, from PyTorch or optax: learning.md
      - Add noise: noise.md
      - Sweep and tune: sweeps.md
      - Track a quantity, and find its rate: rates.md
      - Draw figures: figures.md
      - Explore in the browser: explorer.md
  - Background:
      - The mathematics: mathematics.md
      - The papers, checked: papers.md
      - Gallery: gallery.md
      - The minimum: minimum.md
      - Accuracy and limits: accuracy.md
      - Performance: performance.md
  - Reference:
      - Catalogue: catalogue.md
      - The command line: command-line.md
      - Names and options: reference.md
      - Saved files: format.md
  - Contributing: contributing.md
