root: README
subtrees:
  - caption: Start
    entries:
      - file: docs/tutorial
      - file: docs/choosing
      - file: docs/estimators
      - file: docs/sdmtmb
      - file: docs/geomodels
  - caption: Notebooks
    entries:
      - glob: notebooks/*
  - caption: Guide
    entries:
      - file: docs/fitting
      - file: docs/families
      - file: docs/formulas
      - file: docs/smooths
      - file: docs/yearly
      - file: docs/kernels
      - file: docs/files
      - file: docs/standard-errors
      - file: docs/checking
      - file: docs/prediction
      - file: docs/local-means
      - file: docs/totals
      - file: docs/conditional
      - file: docs/performance
      - file: docs/embedding
      - file: docs/extending
      - file: docs/limits
  - caption: Validation
    entries:
      - file: docs/validation/surveys
      - file: docs/validation/coverage
      - file: docs/validation/prediction
      - file: docs/validation/likelihood
      - file: docs/validation/speed
      - file: docs/validation/accuracy
      - file: docs/validation/peers
      - file: docs/validation/simulation-study
  - caption: Reference
    entries:
      - file: docs/api
        entries:
          - file: docs/reference/tables
          - file: docs/reference/result
          - file: docs/reference/quantities
          - file: docs/reference/arrays
          - file: docs/reference/fields
          - file: docs/reference/kernels
          - file: docs/reference/plots
          - file: docs/reference/numpyro
      - file: docs/model
      - file: docs/methods
      - file: docs/gee
      - file: docs/references
      - file: CHANGELOG
      - file: CONTRIBUTING
