# PETSc, SLEPc, MPI and Dask from conda-forge. From the root of a clone:
#
#   conda env create -f deploy/environment.yml
#   conda activate gmfdist && pip install --no-deps . && gmfdist doctor
name: gmfdist
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - numpy>=1.26
  - scipy>=1.13.1
  - h5py>=3.9
  - mpmath>=1.3
  - rich>=13
  - threadpoolctl>=3.2
  - matplotlib-base>=3.7
  - libblas=*=*openblas  # The solver may otherwise pick BLIS, with which an SVD takes several times as long.
  - openmpi
  - mpi4py
  - petsc=*=real*
  - slepc=*=real*
  - petsc4py
  - slepc4py
  - dask-core>=2024.9
  - distributed>=2024.9
  - dask-jobqueue>=0.9
  - cryptography>=41
  - psutil>=5.9
