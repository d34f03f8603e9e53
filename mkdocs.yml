site_name: rbcd-torch
site_description: The exact Wasserstein distance and its transport plan, as a fast PyTorch loss
use_directory_urls: false

# A broken link or anchor, or a page that is missing below, fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Which call?: which-call.md
      - Moving from other libraries: migrating.md
      - Glossary: glossary.md
  - Guide:
      - Losses and the solver's options: api.md
      - Training a generator: generators.md
      - Warm starts: warm-starts.md
      - Tensors on a GPU: devices.md
      - Histograms, images and lines: grids.md
      - Other ground costs: costs.md
      - Mass that stays: unbalanced.md
      - Using a plan: couplings.md
      - Gromov-Wasserstein and barycentres: methods.md
      - Deep-particle learning: deep-particle.md
  - Background:
      - Benchmarks: benchmarks.md
      - Deep-particle results: deep-particle-results.md
      - The solver: solver.md
      - The paper's experiments: paper.md
      - Changelog: CHANGELOG.md
      - A map of the code: contributing.md
  - Reference:
      - reference/rbcd_torch.md
      - reference/rbcd_torch.training.md
      - reference/rbcd_torch.compat.md
      - reference/rbcd_torch.deep_particle.md
      - reference/rbcd_torch.plot.md
      - reference/rbcd_torch.datasets.md
      - reference/rbcd_torch.conformal.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight, toc.integrate]

markdown_extensions:
  - attr_list
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [tools/site_hooks.py]
watch: [README.md, CHANGELOG.md, examples]

plugins:
  # Names in code are found only if punctuation ends a word.
  - search: { separator: '[\s\-,.:;=\[\]()"/]+|&[a-z]+;' }
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["tools/site_hooks.py:Sections"]
            docstring_section_style: list
            docstring_options:
              # One entry may describe several arguments.
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
