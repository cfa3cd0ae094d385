site_name: kfjlt_jax
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
validation: { anchors: warn }
not_in_nav: examples/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            inherited_members: true
            docstring_options: { warnings: false }
