# Sourced by the other scripts. Installs the project into .venv if need be, and puts that on PATH.
# An active environment that already has the project is used as it is.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

set_up() {  # set_up [EXTRA]
    local extra=${1:-} venv=$root/.venv wanted
    if [[ -n ${VIRTUAL_ENV:-} && -z $extra && -x $VIRTUAL_ENV/bin/pcdm ]]; then
        return
    fi
    wanted=$(cksum <"$root/pyproject.toml")
    if [[ $(cat "$venv/installed-$extra" 2>/dev/null) != "$root $wanted" ]]; then
        echo "Installing into $venv" >&2
        "$(find_python)" -m venv "$venv"
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --editable "$root${extra:+[$extra]}" >&2
        echo "$root $wanted" | tee "$venv/installed-" >"$venv/installed-$extra"
    fi
    export PATH=$venv/bin:$PATH
}

find_python() {
    local python
    for python in ${PYTHON:-python3 python python3.13 python3.12 python3.11}; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "pcdm-ooc needs Python 3.11 or later: install it, or name it in PYTHON" >&2
    echo false
}
