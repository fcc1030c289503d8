# The manual. `make docs` builds it into site/, and `mkdocs serve` shows it while you write.
site_name: bdris_torch
site_description: Semi-blind receivers for beyond-diagonal reconfigurable surfaces, in PyTorch
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: _hooks/
watch: [README.md, bdris_torch, configs]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# A page that is not listed joins "How to" if it is in how-to/, and "Explanation" otherwise.
nav:
  - Start:
      - Overview: index.md
      - install.md
      - tutorial.md
      - upgrading.md
  - How to:
      - how-to/own-step.md
      - how-to/own-network.md
      - how-to/own-surface.md
      - how-to/own-captures.md
      - how-to/testbed.md
      - how-to/own-channels.md
      - how-to/several-users.md
      - how-to/moving-user.md
      - how-to/subcarriers.md
      - how-to/site.md
      - how-to/steer.md
      - how-to/data-aided.md
      - how-to/coded-link.md
      - how-to/experiments-from-python.md
      - how-to/ablation.md
      - how-to/compile.md
      - how-to/cluster.md
      - how-to/figures.md
  - Explanation:
      - model.md
      - algorithms.md
      - receivers.md
      - learning.md
      - priors.md
      - soft-output.md
      - impairments.md
      - paper.md
      - performance.md
  - Reference:
      - glossary.md
      - reference/settings.md
      - configuration.md
      - file-formats.md
      - architecture.md
  - Python reference:  # docs/_hooks/reference.py adds a page for each group of names
      - reference/python.md

theme:
  name: material
  font: false  # nothing is fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette: { primary: blue grey, accent: blue }
extra_css: [manual.css]

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_hooks/docstrings.py]
            filters:  # the second list is of names that only the package itself calls
              - "!^_"
              - "!^(STACKS|coupling_for|told|whole|learn_from|posterior|across_surface|check|distribution|sample|side|strongest|\
                root|left_root|floor|logits|moments|shrinkage|freedom|reference|alphabet|needs_receiver|loss_name|parameter_groups|\
                draws_users|noise_gain)$"
            heading_level: 2
            line_length: 90
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

hooks:
  - docs/_hooks/pages.py
  - docs/_hooks/reference.py
  - docs/_hooks/equations.py
