site_name: cmrmodels
site_description: Capture-mark-recapture and occupancy models in the statsmodels style
# Pages link to files, so that the site also works from a folder. Its search needs a server, such as `mkdocs serve`.
use_directory_urls: false
exclude_docs: /tools/
hooks: [docs/tools/mathml.py]

theme:
  name: material
  # The theme's fonts would come from the network.
  font: false
  icon:
    logo: material/bird
  palette:
    primary: teal
    accent: teal
  features:
    - content.code.copy
    - navigation.expand
    - navigation.footer
    - navigation.tabs
    - search.highlight
extra_css: [style.css]

nav:
  - Start:
      - Quick start: index.md
      - Which model for which data: choosing.md
      - Coming from R: from-r.md
      - Gallery: gallery.md
  - Tutorials:
      - Overview: tutorials/index.md
      - Survival of dippers: tutorials/dippers.md
      - Extinction of corals: tutorials/corals.md
      - Sea level and extinction: tutorials/sea-level.md
      - Occupancy of thrushes: tutorials/thrushes.md
      - Density of mice: tutorials/mice.md
      - Movement of geese: tutorials/geese.md
      - Richness of a community: tutorials/community.md
      - A family of your own: tutorials/own-family.md
  - How to:
      - Prepare data:
          - Get real data: how-to/real-data.md
          - Capture histories and counts: data.md
          - Read files: reading.md
          - Bin fossil occurrences: occurrences.md
      - Write a model:
          - Formulas: formulas.md
          - Mixtures: mixtures.md
          - Random effects: random-effects.md
          - Bayesian sampling: bayes.md
          - Add a family: extending.md
      - Use a fit:
          - Read the results: results.md
          - Test the fit: goodness-of-fit.md
          - Select and average: selection.md
          - Plot: plots.md
          - Save and export: saving.md
      - Fossils:
          - Estimate rates: fossils.md
          - Fossils in space: fossil-ranges.md
  - Families:
      - Survival and recruitment:
          - Cormack-Jolly-Seber: families/cjs.md
          - Seniority: families/seniority.md
          - Pradel: families/pradel.md
          - Jolly-Seber: families/jolly-seber.md
          - Multistate: families/multistate.md
          - Birth and death: families/birth-death.md
      - Deaths that are seen:
          - Band recovery: families/band-recovery.md
          - Live and dead encounters: families/live-dead.md
          - Known fate: families/known-fate.md
          - Nest survival: families/nest-survival.md
      - Abundance:
          - Closed populations: families/closed.md
          - Robust design: families/robust-design.md
          - N-mixture: families/n-mixture.md
          - Royle-Nichols: families/royle-nichols.md
      - Density:
          - Spatial capture-recapture: families/spatial.md
          - Spatial Jolly-Seber: families/spatial-jolly-seber.md
      - Occupancy:
          - One season: families/occupancy.md
          - Dynamic: families/dynamic-occupancy.md
          - Multistate occupancy: families/multistate-occupancy.md
          - Multispecies: multispecies.md
      - Without a likelihood:
          - Closed forms: closed-forms.md
          - Richness and communities: richness.md
  - Reference:
      - Derived quantities: derived.md
      - Confidence intervals: intervals.md
      - Command line: command-line.md
      - The saved file: file-format.md
      - Calibration: calibration.md
      - Measured figures: measured.md
      - Glossary: glossary.md
      - Architecture: architecture.md
      - API: api.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - def_list
  - md_in_html
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      # The language becomes a class, by which the style sheet tells output from code.
      pygments_lang_class: true
      extend_pygments_lang:
        - {name: output, lang: text}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # The docstrings describe only the parameters that need it, and often several on one line.
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
