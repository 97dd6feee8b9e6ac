#!/usr/bin/env bash
# Set up .venv with gmfdist, its development tools and, on Debian or Ubuntu, PETSc, SLEPc and MPI.
# Safe to run again: it installs only what is missing. GMFDIST_NO_PETSC=1 skips the system packages.
set -euo pipefail
cd "$(dirname "$0")/.."
source deploy/apt.sh

venv=${VENV:-.venv}
# Without libopenblas0-pthread, Debian's PETSc runs on the slow reference BLAS.
packages=(python3-petsc4py-real python3-slepc4py-real python3-petsc4py python3-slepc4py
          python3-mpi4py python3-venv openmpi-bin libopenblas0-pthread)

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

install_petsc() {
    [ -z "${GMFDIST_NO_PETSC:-}" ] || { say "GMFDIST_NO_PETSC is set"; return 1; }
    command -v apt-get >/dev/null || { say "this is not Debian or Ubuntu"; return 1; }
    install_missing "${packages[@]}" || { say "apt-get could not install them"; return 1; }
    recent /usr/bin/python3 || { say "the system's PETSc is built for a Python older than 3.11"; return 1; }
}

if install_petsc; then
    flavour=petsc python=/usr/bin/python3 flags=(--system-site-packages)
else
    say "PETSc is not installed: gmfdist will run on its embedded SciPy engine, on one process"
    flavour=embedded python= flags=()
    for candidate in python3 python3.13 python3.12 python3.11; do
        if recent "$candidate"; then python=$candidate; break; fi
    done
    [ -n "$python" ] || { say "gmfdist needs Python 3.11 or later, and none was found"; exit 1; }
fi

stamp="$flavour $PWD $(cat pyproject.toml deploy/setup.sh deploy/apt.sh | cksum)"
if [ "$(cat "$venv/stamp" 2>/dev/null)" = "$stamp" ]; then exit 0; fi

say "installing gmfdist and its Python dependencies into $venv"
# An environment made for the other engine may belong to another Python.
if [ -f "$venv/stamp" ] && ! grep -q "^$flavour " "$venv/stamp"; then flags+=(--clear); fi
"$python" -m venv "${flags[@]}" "$venv"
pins=()
if [ $flavour = petsc ]; then
    # The system's petsc4py is compiled against the system's NumPy: stay within its major version.
    major=$(/usr/bin/python3 -c 'import numpy; print(numpy.__version__.split(".")[0])')
    pins=("numpy<$((major + 1))")
    [ "$major" != 1 ] || pins+=("pyarrow<26")  # which needs NumPy 2, but does not tell pip
    # It also finds its library only through PETSC_DIR and SLEPC_DIR, unless its folder is on the path.
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    bindings "" real > "$site/gmfdist-petsc.pth"
fi
"$venv/bin/python" -m pip install --quiet --no-compile --editable '.[dev]' "${pins[@]}"
# Faster than pip: on every core, and without the libraries' own tests. A file that fails is just left out.
"$venv/bin/python" -m compileall -qq -j0 -x /tests/ "$venv/lib" || true
if [ $flavour = petsc ]; then
    "$venv/bin/python" -c 'import mpi4py, petsc4py, slepc4py' || { say "PETSc does not import"; exit 1; }
fi
echo "$stamp" > "$venv/stamp"
say "done ($flavour engine)"
