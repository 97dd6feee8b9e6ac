# Functions for setup.sh, which sources this after apt.sh: PETSc, SLEPc and MPI from conda-forge.

# An activated shell has these programs as functions, which a script does not inherit, and in the variables.
find_conda() {
    local program
    for program in micromamba mamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        if command -v "$program"; then return; fi
    done
    return 1
}

# create_conda_environment FOLDER MPI: the packages of environment.yml, with that MPI. Done once for a list.
create_conda_environment() {
    local folder=$1 mpi=$2 program listed wanted
    case $mpi in openmpi | mpich) ;; *) say "the MPI must be openmpi or mpich, not $mpi"; return 1 ;; esac
    # The three programs agree on `create` with a list, but not on how they take such a file.
    listed=$(awk '/^dependencies:/ { on = 1 } on && $1 == "-" { printf "%s ", $2 }' deploy/environment.yml)
    read -ra wanted <<< "${listed/ openmpi / $mpi }"
    [ "$(cat "$folder/installed" 2>/dev/null)" != "${wanted[*]}" ] || return 0
    program=$(find_conda) || { say "conda, mamba and micromamba were not found"; return 1; }
    say "installing PETSc and $mpi from conda-forge into $folder"
    rm -rf "$folder"
    "$program" create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge "${wanted[@]}" \
        >/dev/null || { say "$program could not install them"; return 1; }
    echo "${wanted[*]}" > "$folder/installed"
}

# link_launchers FOLDER VENV: give the virtual environment the mpiexec of the conda environment under it.
link_launchers() {
    local name
    for name in mpiexec mpirun; do
        # Not a symbolic link: MPICH looks for its helper programs beside the name that it was called by.
        printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$1/bin/$name" > "$2/bin/$name"
        chmod +x "$2/bin/$name"
    done
}
