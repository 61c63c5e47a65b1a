# The conda route, for an active environment that the user has made from environment.yml.
. "$scripts/route-conda.sh"
environment=${CONDA_PREFIX:-}
folder=$environment/share/firedrake-landau/firedrake-$firedrake_version
summary="Building Firedrake $firedrake_version in $environment."
stages=("variables: Variables for the next activation" "bindings: Compiling h5py")

check_machine() {
    local petsc=("$environment/conda-meta/petsc-$petsc_version"-real*)
    [ -e "${petsc[0]}" ] || fail "Create the environment of environment.yml and activate it. Then try again."
}

stage_variables() {
    # Not every version of every program reads the variables of environment.yml.
    mkdir -p "$environment/etc/conda/activate.d"
    entries_under variables | sed 's/^/export /' >"$environment/etc/conda/activate.d/firedrake-landau.sh"
}
