# Sourced by the other scripts: makes .venv if there is none, installs one extra, and activates it.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

prepare() {
    local venv="${TORCHDENOISE_VENV:-$root/.venv}"
    if [ ! -x "$venv/bin/python" ]; then
        echo "Making $venv" >&2
        "${PYTHON:-python3}" -m venv "$venv"
    fi
    export PATH="$venv/bin:$PATH"
    # The stamp is a copy of pyproject.toml, so a change there installs again.
    if ! cmp -s "$root/pyproject.toml" "$venv/installed-$1"; then
        echo "Installing the $1 dependencies; PyTorch can take a few minutes" >&2
        python -m pip install --quiet --disable-pip-version-check --no-compile -e "$root[$1]"
        cp "$root/pyproject.toml" "$venv/installed-$1"
    fi
}
