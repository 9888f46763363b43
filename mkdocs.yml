site_name: mrstats
site_description: Mark-recapture analysis in Python
use_directory_urls: false

theme:
  name: material
  font: false
  palette:
    primary: blue grey
    accent: blue
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

extra_css: [extra.css]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warnings: false
            filters: ["!^_", "!^problem$"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Getting started: index.md
  - Coming from MARK, RMark and marked: coming-from-mark.md
  - Basics:
      - Your data: data.md
      - Formulas and design variables: formulas.md
      - Reading a fit: results.md
      - Plots and reports: plots.md
  - Models:
      - CJS: models/cjs.md
      - Recaptures with recoveries: models/mrr.md
      - Dead recoveries: models/dead-recovery.md
      - Known fate: models/known-fate.md
      - Multistate: models/multistate.md
      - POPAN: models/popan.md
      - Pradel: models/pradel.md
      - Closed populations: models/closed.md
      - "Closed: the fused lasso": models/closed-lasso.md
      - "Closed: estimators from counts": models/closed-counts.md
      - Robust design: models/robust-design.md
      - Bayesian robust design: models/robust-bayes.md
  - Methods:
      - What works with what: methods.md
      - Splines and random effects: splines.md
      - Unobserved covariates: latent.md
      - Heterogeneity: heterogeneity.md
      - Choosing models: model-selection.md
      - Testing fit: goodness-of-fit.md
      - Effort and losses: effort-and-losses.md
      - Boosting: boosting.md
      - Bayes: bayes.md
      - Derived quantities: derived.md
      - Planning a study: study-design.md
  - Running:
      - Saving: saving.md
      - Upgrading from 0.1: upgrading.md
      - Limits: limits.md
      - Cores and clusters: clusters.md
      - Performance: performance.md
  - Validation:
      - Against other programs: validation/peers.md
      - Coverage of intervals: validation/coverage.md
      - Splines: validation/michelot.md
      - Closed populations: validation/farcomeni.md
      - Search: validation/bromaghin.md
      - Boosting: validation/cjsboost.md
      - Robust design: validation/robust-design.md
      - Bayesian robust design: validation/robust-bayes.md
  - Reference:
      - "API: data": api/data.md
      - "API: models": api/models.md
      - "API: results": api/results.md
      - "API: choosing and planning": api/selection.md
      - Architecture: architecture.md
