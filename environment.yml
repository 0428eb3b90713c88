# The dependencies are those of pyproject.toml, which pip reads.
name: xsrpde
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --editable .[test]
