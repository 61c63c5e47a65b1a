# The source route: PETSc is compiled against Debian's or Ubuntu's packages, in a virtual environment.
folder=$(folder_of source)
environment=$folder/venv
summary="Building PETSc $petsc_version and Firedrake $firedrake_version from source, once: about 15 minutes on two cores, 2 GB."
stages=(
    "system: System packages"
    "venv: Python environment"
    "configure: Configuring PETSc"
    "petsc: Compiling PETSc"
    "bindings: Compiling petsc4py and h5py"
)

system_packages=(
    build-essential gfortran pkg-config ninja-build bison flex python3-dev python3-venv zlib1g-dev
    openmpi-bin libopenmpi-dev libhdf5-openmpi-dev libopenblas-dev libhwloc-dev libptscotch-dev
    libmetis-dev libmumps-ptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev
)

activate() {
    export VIRTUAL_ENV=$environment PATH=$environment/bin:$PATH
    export PETSC_DIR=$folder/petsc-$petsc_version PETSC_ARCH=arch-firedrake
    unset PYTHONHOME
}

check_machine() {
    if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
        echo "The source build works only on Debian or Ubuntu. Put micromamba, mamba or conda on the PATH, or follow"
        fail "https://www.firedrakeproject.org/install.html and activate that environment. Then try again."
    fi
    if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        fail "The source build needs Python 3.11 or later as python3, and this is $(python3 --version 2>&1 || true)."
    fi
    if command -v mpicc >/dev/null && [ ! "$(command -v mpicc)" -ef /usr/bin/mpicc ]; then
        fail "The source build needs the system's MPI, but the PATH has $(command -v mpicc). Deactivate or unload that."
    fi
}

missing_packages() {
    for package in "${system_packages[@]}"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
    done
}

prepare() {
    export HDF5_PKGCONFIG_NAME=hdf5-openmpi
    cp "$scripts/constraints.txt" constraints.txt
    mapfile -t missing < <(missing_packages)
    as_root=()
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "  System packages to install with apt-get: ${missing[*]}"
    rm -f done/system
    if [ "$EUID" -ne 0 ]; then
        as_root=(sudo)
        sudo -v || fail "Ask an administrator to install those packages, or put conda on the PATH. Then try again."
    fi
}

stage_system() {
    [ ${#missing[@]} -gt 0 ] || return 0
    "${as_root[@]}" apt-get update
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

stage_venv() {
    python3 -m venv --clear venv
    venv/bin/pip install -U pip "setuptools>=77" wheel numpy "Cython>=3" pybind11 pkgconfig rtree mpi4py petsctools
}

stage_configure() {
    pip download --no-deps "petsc==$petsc_version"
    tar xf "petsc-$petsc_version.tar.gz"
    cd "$PETSC_DIR"
    # No hypre: Debian's version passes configure and then breaks the build.
    ./configure --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpifort \
        --with-debugging=0 --with-c2html=0 --with-fortran-bindings=0 --with-x=0 \
        --with-shared-libraries=1 --with-strict-petscerrorcode \
        COPTFLAGS="-O2 -march=native" CXXOPTFLAGS="-O2 -march=native" FOPTFLAGS=-O2 \
        --with-blaslapack-lib=-lopenblas --with-zlib \
        --with-hdf5-include=/usr/include/hdf5/openmpi \
        --with-hdf5-lib="-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi -lhdf5_hl -lhdf5" \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr" \
        --with-scalapack-lib=-lscalapack-openmpi --with-mumps-include=/usr/include \
        --with-mumps-lib="-ldmumps_ptscotch -lmumps_common_ptscotch -lpord_ptscotch" \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
}

stage_petsc() {
    # nproc would report the one thread that mpi-defaults.sh gives each rank.
    make -C "$PETSC_DIR" all MAKE_NP="$(env -u OMP_NUM_THREADS nproc)"
}

stage_bindings() {
    use_mpi_compilers
    pip install --no-build-isolation --no-deps "$PETSC_DIR/src/binding/petsc4py"
    install_h5py
}
