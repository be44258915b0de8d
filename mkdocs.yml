site_name: uarm-jax
theme: readthedocs
nav:
  - Home: index.md
  - Posing a problem: problems.md
  - Recipes: recipes.md
  - Layers: layers.md
  - Linear constraints: constraints.md
  - Kinks and linear operators: kinks.md
  - Kernels: kernels.md
  - Stopping, status and precision: stopping.md
  - optax: optax.md
  - jit, vmap and derivatives: derivatives.md
  - Black boxes and noise: black-boxes.md
  - Devices: devices.md
  - Your own pieces: extending.md
  - Coming from other solvers: migrating.md
  - The paper: paper.md
  - Benchmarks: benchmarks.md
  - Benchmarks without derivatives: benchmarks-black-boxes.md
  - Architecture: architecture.md
  - Reference: reference.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
