site_name: rsretrieval
use_directory_urls: false # so that the site also opens from disk
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site

nav:
  - Home: index.md
  - tutorial.md
  - glossary.md
  - Imagery: [datasets.md, products.md, archives.md, stac.md, imagery.md]
  - Embeddings: [models.md, evaluation.md, features.md, scaling.md]
  - Using an index:
      [search.md, filters.md, find.md, duplicates.md, explorer.md, updates.md, large-collections.md]
  - Small devices: [edge.md, c-library.md]
  - Reference: [cli.md, configs.md, api.md]
  - Inside:
      [edge-ann.md, packed.md, format.md, records.md, benchmarks.md, paper.md, architecture.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            members_order: source
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
