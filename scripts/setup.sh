#!/usr/bin/env bash
# Make a virtual environment in which parbact runs, installing PETSc from Debian's packages if need be.
#
#   scripts/setup.sh VENV PIP-ARGUMENTS...
#
# PYTHON names an interpreter that already imports petsc4py, if it is not the first python3 on PATH.
set -euo pipefail

venv=$1
shift
debian_python=/usr/bin/python3
debian_packages=(python3-petsc4py python3-slepc4py python3-mpi4py python3-h5py-mpi python3-h5py-serial
    python3-h5py python3-venv openmpi-bin hdf5-tools)

fail() {
    printf 'error: %s\n' "$1" >&2
    exit 1
}

has_petsc() {
    # Importing petsc4py.PETSc would start MPI, which a login node may forbid.
    "$1" -c 'import sys, mpi4py, petsc4py; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

# Debian keeps petsc4py and slepc4py in folders that are not on Python's path.
debian_module_folders() {
    dpkg-query -W -f '${db:Status-Status} ${Package}\n' 'python3-petsc4py-real*' 'python3-slepc4py-real*' |
        awk '$1 == "installed" { print $2 }' | xargs dpkg -L |
        sed -nE 's,/(petsc|slepc)4py/__init__\.py$,,p'
}

python=${PYTHON:-python3}
if has_petsc "$python"; then
    # Not just --system-site-packages: that misses the packages of an active virtual environment.
    folders=$("$python" -c 'import importlib.util as util, pathlib
for spec in filter(None, map(util.find_spec, ["petsc4py", "slepc4py", "mpi4py", "h5py", "numpy"])):
    print(pathlib.Path(spec.origin).parents[1] if spec.origin else "")')
else
    [[ -z ${PYTHON:-} ]] || fail "$PYTHON is older than 3.11, or does not import petsc4py and mpi4py."
    "$(dirname "$0")/install-packages.sh" "${debian_packages[@]}" || fail "petsc4py does not import, and cannot be \
installed here. Load or install Python 3.11 or later with petsc4py and mpi4py (a cluster's modules, or
'conda install -c conda-forge petsc4py slepc4py mpi4py \"h5py=*=mpi*\"'), then try again. See docs/install.md."
    python=$debian_python
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "parbact needs Python 3.11 or later: Debian 12, Ubuntu 24.04, or conda. See docs/install.md."
    folders=$(debian_module_folders)
fi

echo "Making $venv" >&2
"$python" -m venv --system-site-packages "$venv"
site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
echo "$folders" >"$site/petsc.pth"

# petsc4py and h5py were compiled against this numpy, so pip must not replace it.
"$venv/bin/python" -c 'import numpy; print(f"numpy=={numpy.__version__}")' >"$venv/constraints.txt"
"$venv/bin/python" -c 'import importlib.util as util; exit(not getattr(util.find_spec("h5py"), "origin", None))' || set -- "$@" h5py
"$venv/bin/python" -m pip install --quiet --constraint "$venv/constraints.txt" "$@"
