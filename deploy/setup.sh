#!/usr/bin/env bash
# Set up .venv with gmfdist, its development tools, PETSc, SLEPc and MPI. Safe to run again.
#
# PETSc comes from apt-get where that can be used, and otherwise from conda-forge, which needs no root.
#   GMFDIST_CONDA=openmpi or mpich   takes it from conda-forge in any case, with that MPI
#   GMFDIST_NO_PETSC=1               leaves it out
#   GMFDIST_OLDEST=1                 installs the oldest Python libraries that pyproject.toml allows
#   VENV=FOLDER                      names another folder than .venv
set -euo pipefail
cd "$(dirname "$0")/.."
source deploy/apt.sh
source deploy/conda.sh

venv=${VENV:-.venv}
# Without libopenblas0-pthread, Debian's PETSc runs on the slow reference BLAS.
packages=(python3-petsc4py-real python3-slepc4py-real python3-petsc4py python3-slepc4py
          python3-mpi4py python3-venv openmpi-bin libopenblas0-pthread)

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

from_apt() {
    command -v apt-get >/dev/null || { say "this is not Debian or Ubuntu"; return 1; }
    install_missing "${packages[@]}" || { say "apt-get could not install PETSc"; return 1; }
    recent /usr/bin/python3 || { say "the system's PETSc is built for a Python older than 3.11"; return 1; }
    flavour=petsc python=/usr/bin/python3 flags=(--system-site-packages)
}

# from_conda MPI
from_conda() {
    conda=$PWD/build/conda-$1
    create_conda_environment "$conda" "$1" || return 1
    flavour=conda-$1 python=$conda/bin/python flags=(--system-site-packages)
}

without_petsc() {
    say "PETSc is not installed: gmfdist will run on its SciPy engine, on one process"
    flavour=embedded flags=()
    for python in python3 python3.13 python3.12 python3.11; do
        if recent "$python"; then return; fi
    done
    say "gmfdist needs Python 3.11 or later, and none was found"
    exit 1
}

oldest_versions() {
    "$python" - <<'END'
import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
extras = [needs for name, needs in project["optional-dependencies"].items() if name != "petsc"]
print(*(need.replace(">=", "==") for need in sum(extras, project["dependencies"]) if ">=" in need), sep="\n")
END
}

earlier=$(cut -d' ' -f1 "$venv/stamp" 2>/dev/null || true)
if [ -n "${GMFDIST_NO_PETSC:-}" ]; then
    without_petsc
elif [ -n "${GMFDIST_CONDA:-}" ]; then
    from_conda "$GMFDIST_CONDA"
elif [[ $earlier = conda-* ]]; then  # Do not ask for a password again.
    from_conda "${earlier#conda-}"
else
    from_apt || from_conda openmpi || without_petsc
fi

stamp="$flavour $PWD ${GMFDIST_OLDEST:+oldest }$(cat pyproject.toml deploy/{setup.sh,apt.sh,conda.sh,environment.yml} | cksum)"
if [ "$(cat "$venv/stamp" 2>/dev/null)" = "$stamp" ]; then exit 0; fi

say "installing gmfdist and its Python dependencies into $venv"
# An environment made for another PETSc may belong to another Python, and so may one made for conda's.
if [ -n "$earlier" ] && [[ $earlier != "$flavour" || $flavour = conda-* ]]; then flags+=(--clear); fi
"$python" -m venv ${flags[@]+"${flags[@]}"} "$venv"
{
    if [ "$flavour" = petsc ]; then
        # The system's petsc4py is compiled against the system's NumPy: stay within its major version.
        major=$("$python" -c 'import numpy; print(numpy.__version__.split(".")[0])')
        echo "numpy<$((major + 1))"
        [ "$major" != 1 ] || echo "pyarrow<26"  # which needs NumPy 2, but does not tell pip
    fi
    [ -z "${GMFDIST_OLDEST:-}" ] || oldest_versions
} > "$venv/constraints.txt"
if [ "$flavour" = petsc ]; then
    # That petsc4py finds its library only through PETSC_DIR and SLEPC_DIR, unless its folder is on the path.
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    bindings "" real > "$site/gmfdist-petsc.pth"
elif [[ $flavour = conda-* ]]; then
    link_launchers "$conda" "$venv"
fi
extra=dev
[ -z "${GMFDIST_OLDEST:-}" ] || extra=test  # The linters need newer libraries than gmfdist does.
"$venv/bin/python" -m pip install --quiet --no-compile --constraint "$venv/constraints.txt" --editable ".[$extra]"
# Faster than pip: on every core, and without the libraries' own tests. A file that fails is just left out.
"$venv/bin/python" -m compileall -qq -j0 -x /tests/ "$venv/lib" || true
if [ "$flavour" != embedded ]; then
    "$venv/bin/python" -c 'import mpi4py, petsc4py, slepc4py' || { say "PETSc does not import"; exit 1; }
fi
echo "$stamp" > "$venv/stamp"
say "done ($flavour)"
