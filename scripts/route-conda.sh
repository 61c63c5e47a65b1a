# The conda route: PETSc, MPI and the compilers come from conda-forge, so it needs no root.
folder=$(folder_of conda)
environment=$folder/env
summary="Installing PETSc $petsc_version from conda-forge and building Firedrake $firedrake_version, once: about 6 minutes on two cores, 3 GB."
stages=(
    "packages: Packages from conda-forge"
    "bindings: Compiling h5py"
)

activate() {
    local variables
    mapfile -t variables < <(entries_under variables)
    # Packages under ~/.local were built for another MPI, if for any.
    export "${variables[@]}" PATH=$environment/bin:$PATH PETSC_DIR=$environment PYTHONNOUSERSITE=1
    # A cluster's modules set some of these, for their own MPI.
    unset PETSC_ARCH PYTHONHOME VIRTUAL_ENV OPAL_PREFIX PMIX_PREFIX PRTE_PREFIX OMPI_FC
}

check_machine() {
    [[ $OSTYPE = linux* ]] || fail "The conda route works only on Linux."
    conda_program >/dev/null || fail "The conda route needs micromamba, mamba or conda on the PATH."
}

prepare() {
    # Cython must make the C files anew, for this petsc4py and this HDF5.
    export HDF5_DIR=$environment CYTHON_FORCE_REGEN=1
    unset FC F90 CPATH C_INCLUDE_PATH LIBRARY_PATH CPPFLAGS LDFLAGS HDF5_LIBDIR HDF5_INCLUDEDIR
}

stage_packages() {
    local packages
    mapfile -t packages < <(entries_under dependencies)
    rm -rf "$environment"
    # The packages by name, since only this form lets all three programs ignore the user's other channels.
    "$(conda_program)" create --yes --prefix "$environment" --override-channels --channel conda-forge "${packages[@]}"
}

stage_bindings() {
    # What the environment has keeps its version, so that pip replaces nothing that is linked to MPI or PETSc.
    : >constraints.txt
    pip list --format=freeze | cat - "$scripts/constraints.txt" | awk -F== '!seen[tolower($1)]++' >constraints.txt
    pip install pybind11 pkgconfig rtree petsctools
    use_mpi_compilers
    install_h5py
}
