# Functions for setup.sh, which sources this after apt.sh: PETSc, SLEPc and MPI from conda-forge.

# An activated shell has these programs as functions, which a script does not inherit, and in the variables.
find_conda() {
    local program
    for program in micromamba mamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        if command -v "$program"; then return; fi
    done
    return 1
}

# create_conda_environment FOLDER MPI: environment.yml with that MPI. Done once for a version of that file.
create_conda_environment() {
    local folder=$1 mpi=$2 program wanted
    case $mpi in openmpi | mpich) ;; *) say "the MPI must be openmpi or mpich, not $mpi"; return 1 ;; esac
    wanted=$(sed "/^name:/d; s/- openmpi$/- $mpi/" deploy/environment.yml)
    [ "$(cat "$folder/environment.yml" 2>/dev/null)" != "$wanted" ] || return 0
    program=$(find_conda) || { say "conda, mamba and micromamba were not found"; return 1; }
    say "installing PETSc and $mpi from conda-forge into $folder"
    rm -rf "$folder"
    mkdir -p "$(dirname "$folder")"
    echo "$wanted" > "$folder.yml"
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$program" env create --quiet --prefix "$folder" --file "$folder.yml" >&2 ||
        { say "$program could not install them"; return 1; }
    mv "$folder.yml" "$folder/environment.yml"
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
