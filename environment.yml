name: stochcont_lab
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - numpy>=2
  - numba>=0.61
  - scipy>=1.13
  - pandas>=2.2
  - h5py>=3.11
  - bokeh>=3.9,<4
  - ipywidgets>=8.1
  - jupyterlab>=4.4
  - matplotlib-base>=3.8
  - pytest>=8
  - nbval>=0.11
  - pip
  - pip:
      - -e .[test]
