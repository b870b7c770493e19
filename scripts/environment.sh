# Sourced by the other scripts: environment FOLDER EXTRAS PINS... builds a virtual environment at
# the top of the checkout, unless one with the same requirements is there already.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# Nothing is compiled at install time. Without a cache, each process would compile torch anew.
unset PYTHONDONTWRITEBYTECODE

environment() {
    local folder=$1 extras=$2
    shift 2
    local stamp="$folder/.installed-$extras" wanted
    wanted="$PWD $* $(cksum < setup.cfg)"
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    echo "Installing $* and the extras $extras into $folder" >&2
    [ -x "$folder/bin/python" ] || "${PYTHON:-python3}" -m venv "$folder"
    "$folder/bin/python" -m pip install --quiet --no-compile "$@" --editable ".[$extras]"
    echo "$wanted" > "$stamp"
}

plain_environment() { environment .venv test torch==2.13.0; }
floor_environment() { environment .venv-floor pytest torch==2.11.0; }
full_environment() { environment .venv-full test,vision,flower,rl torch==2.14.1 torchvision==0.29.1; }
