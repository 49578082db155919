# `make site` builds the manual into build/site. docs/site/hooks.py adds what lies outside docs/.
site_name: sdpgym
site_description: The reinforcement-learning benchmark in which the optimum is known
site_dir: build/site
strict: true
# The pages then open from the disk too. Only the search needs a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # which would be fetched from another site
  navigation_depth: 2
extra_css: [site/style.css, site/code.css]
hooks: [docs/site/hooks.py]
watch: [README.md, CONTRIBUTING.md]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: "#"

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            docstring_style: google
            docstring_section_style: list
            # The docstrings leave types to the annotations, and explain what `**others` passes on.
            docstring_options: { warnings: false }
            extensions: [docs/site/inherited.py]
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# An entry with a star stands for the pages that match it and are listed nowhere else.
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - "*.md"
  - Problems:
      - envs.md
      - envs/inventory.md
      - envs/harder-inventory.md
      - envs/*.md
      - guides/unseen-instances.md
      - guides/pictures.md
  - Agents:
      - agents.md
      - guides/learners.md
      - guides/baselines.md
      - guides/agents.md
      - guides/*.md
      - guides/simulator.md
      - guides/large-dp.md
  - Experiments:
      - comparison.md
      - guides/sweeps.md
      - guides/reports.md
      - guides/regret.md
      - benchmarks.md
  - Modelling:
      - guides/discrete-problems.md
      - guides/policy-graphs.md
      - guides/coming-from.md
      - guides/convex-stages.md
      - guides/nonconvex.md
      - guides/true-processes.md
      - guides/objective-states.md
      - guides/data.md
      - guides/model-files.md
  - Solving policy graphs:
      - guides/sddp.md
      - guides/risk.md
      - guides/simulation.md
      - guides/infinite-horizon.md
      - guides/sddp-plugins.md
  - Reference:
      - cli.md
      - files.md
      - api.md
      - reference/*.md
  - The project:
      - architecture.md
      - contributing.md
