# conda env create -f environment.yml, from this folder. A test keeps it in step with pyproject.toml.
# Binder needs one minor version of Python, and 3.13 is the last that Numba supports on an Intel Mac.
name: momentlab
channels:
  - conda-forge
dependencies:
  - python=3.13
  - distributed>=2024.8
  - filelock>=3.12
  - hatchling
  - hypothesis
  - ipykernel>=6.17
  - ipython>=7.34
  - ipywidgets>=8.1
  - jupyter_client>=7.4.9
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - mpmath>=1.3
  - mypy
  - nbclient>=0.10
  - nbformat>=5.10
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2.2
  - papermill>=2.6
  - pillow>=10
  - psutil
  - pylatexenc>=2.10
  - pytest
  - pytest-xdist
  - python-flint>=0.8
  - python-libsbml>=5.20
  - pyyaml>=6
  - ruff
  - scipy>=1.14
  - selenium
  - sympy>=1.14
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - -e .
