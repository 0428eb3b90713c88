# The tools come from the `lint` extra, so the hooks and CI run the same versions.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff check, entry: ruff check --fix, language: system, types_or: [python, jupyter]}
      - {id: format, name: ruff format, entry: ruff format, language: system, types_or: [python, jupyter]}
      - {id: mypy, name: mypy, entry: mypy, language: system, pass_filenames: false, files: ^xsrpde/}
      - {id: layers, name: import layers, entry: lint-imports, language: system, pass_filenames: false, files: ^xsrpde/}
      - id: no-outputs
        name: notebooks hold no outputs
        entry: '"output_type"'
        language: pygrep
        files: \.ipynb$
