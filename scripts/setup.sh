# Sourced by the other scripts. It sets $root and $venv, and defines `install_psjax`.
#
#   PYTHON        the interpreter that a new environment is made with
#   PSJAX_LOWEST  1 to install each dependency at its lower bound in pyproject.toml
#   PSJAX_VENV    where the environment is (default: .venv in the checkout, or .venv-lowest)

set -euo pipefail

root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd)
lowest=
[[ ${PSJAX_LOWEST:-} != 1 ]] || lowest=-lowest
venv=${PSJAX_VENV:-$root/.venv$lowest}
[[ $venv == /* ]] || venv=$PWD/$venv
# Two versions of Numba would otherwise overwrite each other's kernels in the checkout.
[[ -z $lowest ]] || export NUMBA_CACHE_DIR=${NUMBA_CACHE_DIR:-$venv/numba-cache}

fail() {
    echo "psjax: error: $*" >&2
    exit 2
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

find_python() {
    local candidate candidates=(python3 python python3.14 python3.13 python3.12 python3.11)
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    local found
    found=$("${candidates[0]}" --version 2>&1) || found="not found"
    fail "Python 3.11 or later is needed, and ${candidates[0]} is $found. Set PYTHON to one."
}

make_environment() {
    local python
    if [[ ! -x $venv/bin/python || ! -x $venv/bin/pip ]]; then
        python=$(find_python) || exit
        echo "Making a virtual environment in $venv" >&2
        "$python" -m venv "$venv" >&2 ||
            fail "$python could not make $venv. On Debian and Ubuntu, install python3-venv."
    fi
    is_recent "$venv/bin/python" ||
        fail "$venv needs a working Python 3.11 or later. Remove it, or set PSJAX_VENV."
}

# Print "name==version" for each dependency, which pyproject.toml must give as "name>=version".
lower_bounds() {
    "$venv/bin/python" -c 'import re, sys, tomllib
with open(sys.argv[1], "rb") as file:
    dependencies = tomllib.load(file)["project"]["dependencies"]
for dependency in dependencies:
    if not (bound := re.match(r"([\w.-]+) *>= *([\w.]+)", dependency)):
        sys.exit(f"psjax: error: {dependency} has no lower bound in pyproject.toml.")
    print(*bound.groups(), sep="==")' "$root/pyproject.toml"
}

# install_psjax [extra]: install this checkout, editable, unless that was done with this
# pyproject.toml. Messages go to stderr, so that a command's own output can be piped.
install_psjax() {
    local extra=${1:-} wanted stamp pins=
    make_environment
    wanted="$root $(cksum <"$root/pyproject.toml")$lowest"
    stamp=$venv/.psjax-installed${extra:+-$extra}
    # The stamp without an extra also says which checkout the environment points to.
    if [[ $(cat "$stamp" "$venv/.psjax-installed" 2>/dev/null) != "$wanted"$'\n'"$wanted" ]]; then
        echo "Installing psjax${extra:+ and its $extra tools}; the first time takes a while" >&2
        if [[ -n $lowest ]]; then
            pins=$venv/lowest.txt
            lower_bounds >"$pins" || exit 2
        fi
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            ${pins:+--constraint "$pins"} --editable "$root${extra:+[$extra]}" >&2 ||
            fail "pip could not install psjax.${pins:+ Its lowest versions need Python 3.11 to 3.13.}"
        # Compile Numba's kernels now, and not in the middle of a comparison.
        "$venv/bin/python" -c 'import psjax, scipy.sparse
cycle = scipy.sparse.csr_array([[0.0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]])
for shift in (3, 1):  # definite, and then in need of pivoting
    psjax.ldl(cycle, shift=shift).solve([1.0] * 4)
case = psjax.problems.load("torsion", 200**2)  # the loops of a large problem, and multigrid
psjax.minimize(case.problem, case.x0, max_iterations=1)
case = psjax.problems.load("chain", 3001)  # the refinement of solves with constraints
psjax.minimize(case.problem, case.x0, max_iterations=1)'
        echo "$wanted" | tee "$stamp" >"$venv/.psjax-installed"
    fi
}
