# `mkdocs serve` shows the manual, and `mkdocs build --strict` writes it to site/.
site_name: localcov
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
hooks: [.ci/manual.py]
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [.ci/manual.py]
            heading_level: 3
            show_root_heading: true
            show_signature_annotations: false
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Recipes:
      - recipes/landforms.md
      - recipes/glacier-volume.md
      - recipes/clouds.md
      - recipes/samples.md
      - recipes/continent.md
  - Using it:
      - choosing.md
      - dashboard.md
      - reference/inputs.md
      - reference/tables.md
      - reference/flags.md
      - reference/clusters.md
  - Commands:
      - estimate: reference/estimate.md
      - scales: reference/scales.md
      - segment: reference/segment.md
      - spectral: reference/spectral.md
      - spectral, on points: reference/points.md
      - periodogram: reference/periodogram.md
      - fill: reference/fill.md
      - align: reference/align.md
      - zones: reference/zones.md
      - krige: reference/krige.md
      - variance: reference/variance.md
      - autocovariance: reference/autocovariance.md
      - Other commands: reference/others.md
  - api.md
  - Methods:
      - Papers and conventions: methods.md
      - estimate: methods/estimate.md
      - scales: methods/scales.md
      - segment: methods/segment.md
      - spectral: methods/spectral.md
      - spectral, on points: methods/points.md
      - fill: methods/fill.md
      - align: methods/align.md
      - zones: methods/zones.md
      - krige: methods/krige.md
      - variance: methods/variance.md
      - autocovariance: methods/autocovariance.md
  - Accuracy and speed:
      - benchmarks.md
      - estimate: validation/estimate.md
      - estimate beside spectral: validation/choosing.md
      - scales: validation/scales.md
      - segment: validation/segment.md
      - spectral: validation/spectral.md
      - spectral, on points: validation/points.md
      - fill: validation/fill.md
      - align: validation/align.md
      - zones: validation/zones.md
      - krige: validation/krige.md
      - variance: validation/variance.md
      - autocovariance: validation/autocovariance.md
      - Large runs: validation/clusters.md
  - For developers:
      - architecture.md
      - format.md
