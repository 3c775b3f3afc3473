site_name: bayesfault
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  generate.py
  __pycache__/
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Data: [mechanisms.md, prepare.md, waveforms.md, geodesy.md, formats.md]
  - Studies: [posterior.md, uncertainty.md, kappa.md, pymc.md, cluster.md]
  - Reference: [model.md, conventions.md, model-file.md, api.md, outputs.md]
  - Evidence: [validation.md, paper.md, performance.md, limits.md]
