site_name: pcdm-ooc
site_description: Parallel coordinate descent for huge sparse convex problems
use_directory_urls: false  # so that the built pages also open straight from disk

theme:
  name: material
  font: false
  features: [navigation.footer, navigation.sections]

nav:
  - Overview: index.md
  - User guide:
      - Tutorial: tutorial.md
      - Go from a table to a model: fit.md
      - Share a model: sharing.md
      - Import and export data: files.md
      - Import tables: tables.md
      - Import genotypes: genotypes.md
      - Model survival times: survival.md
      - Choose a loss and a penalty: objectives.md
      - Fit, tune and predict: models.md
      - Solve from Python: python.md
      - Use with scikit-learn: estimators.md
      - Move from glmnet: glmnet.md
      - Understand methods and memory: methods.md
      - Run long jobs: failures.md
      - Run under SLURM: slurm.md
      - Run on several machines: clusters.md
      - Generate test problems: generator.md
      - Study samplings and the theory: theory.md
      - Reproduce the paper: experiments.md
  - Reference:
      - Commands: commands.md
      - What works together: combinations.md
      - Python API: api.md
      - Estimators API: api-estimators.md
      - Theory API: api-theory.md
      - Stored formats: formats.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
  - Performance: performance.md
  - Development:
      - Architecture: development.md
      - Adding a loss: adding-a-loss.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks: [docs/theme/reference.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [theme/extra.css]
