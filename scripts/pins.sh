# The versions that build-firedrake installs, and where. Each pair has its own
# folder, so checkouts with different pins can share one cache.
firedrake_version=2026.10.0
petsc_version=3.26.0
cache=${FIREDRAKE_LANDAU_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-landau}
case $cache in /*) ;; *) cache=$PWD/$cache ;; esac
prefix=$cache/firedrake-$firedrake_version-petsc-$petsc_version
