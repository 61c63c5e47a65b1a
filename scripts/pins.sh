# The versions in environment.yml, and the folder in which each route installs them. The folder's name holds
# the versions, so checkouts with different pins can share one cache.

# The entries under a key of environment.yml, one a line, as NAME=VALUE where they have a value.
entries_under() {
    sed -n "/^$1:/,/^[a-z]/ { /^  [^#]/ { s/^[ -]*//; s/: /=/; p; }; }" "$scripts/../environment.yml"
}

firedrake_version=$(entries_under variables | sed -n 's/^FIREDRAKE_VERSION=//p')
petsc_version=$(entries_under dependencies | sed -n 's/^petsc=\([^=]*\).*/\1/p')
cache=${FIREDRAKE_LANDAU_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-landau}
case $cache in /*) ;; *) cache=$PWD/$cache ;; esac

folder_of() {
    local folder=$cache/firedrake-$firedrake_version-petsc-$petsc_version
    if [ "$1" = source ]; then echo "$folder"; else echo "$folder-$1"; fi
}

conda_program() {
    # The last two are set where these programs are shell functions.
    type -P micromamba || type -P mamba || type -P conda || type -P "${MAMBA_EXE:-}" || type -P "${CONDA_EXE:-}"
}
