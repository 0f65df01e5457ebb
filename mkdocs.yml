site_name: lightning_fit
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  scripts/
  measured/
hooks: [docs/scripts/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: repository/

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 100
            members_order: source
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/fit-a-file.md
      - tutorials/publish-a-table.md
      - tutorials/own-trainer.md
      - tutorials/cluster.md
  - Fitting: [quality.md, hmd.md, keypoints.md, video.md, multiview.md, points.md, face.md, depth.md, motion.md, problem.md]
  - Taking results elsewhere: [export.md, engines.md, biomechanics.md, viewer.md, formats.md]
  - Models: [bodies.md, acap.md, npm.md, mocap.md, landmarks.md, solvers.md, avatarposer.md]
  - Data: [data.md, corpus.md, synth.md, people.md]
  - Research: [runs.md, sweeps.md, leaderboard.md, clusters.md, extending.md]
  - Reference: [results.md, benchmarks.md, glossary.md, reference.md, architecture.md, contributing.md, licences.md, citations.md]
