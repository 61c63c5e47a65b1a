# What Firedrake is built on, from conda-forge. The versions of PETSc and Firedrake are pinned here alone:
# the source build reads them too. To make this environment by hand:
#
#     conda env create -f environment.yml
#     conda activate firedrake-landau
#     scripts/build-firedrake active
#     conda activate firedrake-landau
name: firedrake-landau
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - petsc=3.26.0=real*
  - petsc4py
  - openmpi=5
  - mpi4py
  # GCC 15 compiles some of Firedrake's forms wrongly: see scripts/check_compiler.py.
  - gcc=13
  - gxx
  - gfortran
  - binutils
  - make
  - pkg-config
  - cython=3.3
  - numpy=2.4
  - scipy=1.17
  - pip
variables:
  # conda-forge has no Firedrake, so pip compiles it.
  FIREDRAKE_VERSION: 2026.10.0
  # Firedrake knows how to call a compiler by these names, but not by conda's own.
  OMPI_CC: gcc
  OMPI_CXX: g++
