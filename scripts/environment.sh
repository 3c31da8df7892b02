# Sourced by the other scripts. `use_environment FOLDER PIP-ARGUMENTS...` makes a virtual environment in
# the checkout, installs into it when the requirements have changed, and puts it on PATH.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
unset PYTHONDONTWRITEBYTECODE # installs skip compiling, so every command would spend seconds on it

use_environment() {
    local folder="$root/$1" wanted
    shift
    wanted="$(cat "$root/pyproject.toml" "$root/scripts/cuda-tools.txt" | cksum) $root $*"
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into $folder" >&2
        "${PYTHON:-python3}" -m venv "$folder"
        (cd "$root" && "$folder/bin/python" -m pip install --quiet --no-compile "$@")
        echo "$wanted" >"$folder/installed"
    fi
    export PATH="$folder/bin:$PATH"
}

use_test_environment() {
    if [ "$(uname)" = Linux ]; then
        use_environment .venv-test --editable '.[dev]' --requirement scripts/cuda-tools.txt
    else
        use_environment .venv-test --editable '.[dev]'
    fi
}
