#!/usr/bin/env bash
# Check drrf as it is installed, on Linux. See docs/installing.md.
#
#   [PYTHON=python3.14] [WORK=folder] [TESTS=tests/files] benchmarks/installs.sh STEP...
#
#   wheel    build a source archive, and from it a manylinux wheel, which the other steps install
#   demo     run `make demo` with wheels alone, and no compiler on the path
#   oldest   run the tests with each dependency at the lowest version that pyproject.toml allows
#   newest   run the tests with the latest versions
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONPATH
PYTHON=${PYTHON:-python3}
WORK=$(realpath -m "${WORK:-build/installs}")

environment() {
    [ -d "$WORK/$1" ] || "$PYTHON" -m venv "$WORK/$1"
}

# install ENVIRONMENT EXTRAS [PIP OPTION...]
install() {
    local pip=("$WORK/$1/bin/python" -m pip --quiet) wheel=("$WORK"/wheelhouse/*.whl)
    "${pip[@]}" uninstall --yes drrf 2> /dev/null
    "${pip[@]}" install --prefer-binary "${wheel[0]}$2" "${@:3}"
}

run_tests() {
    "$WORK/$1/bin/python" -V
    "$WORK/$1/bin/python" -m pip freeze > "$WORK/$1.txt"
    # Not `python -m pytest`, which would import the source in place of the wheel.
    # shellcheck disable=SC2086
    "$WORK/$1/bin/pytest" -q -p no:cacheprovider ${TESTS:-}
}

wheel() {
    environment tools
    "$WORK/tools/bin/pip" install --quiet auditwheel build patchelf
    rm -rf "$WORK/dist" "$WORK/wheelhouse"
    "$WORK/tools/bin/python" -m build --outdir "$WORK/dist" > "$WORK/build.log"
    PATH="$WORK/tools/bin:$PATH" auditwheel repair --wheel-dir "$WORK/wheelhouse" "$WORK"/dist/*.whl
}

demo() {
    environment plain
    mkdir -p "$WORK/path"
    for tool in find make mkdir; do ln -sf "$(command -v "$tool")" "$WORK/path"; done
    PATH="$WORK/path" install plain "" --only-binary :all:
    PATH="$WORK/path" make demo VENV="$WORK/plain" --assume-old="$WORK/plain/installed"
}

oldest() {
    environment oldest
    "$PYTHON" - > "$WORK/floors.txt" << 'END'
import re, tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for need in sum(project["optional-dependencies"].values(), project["dependencies"]):
    if ">=" in need:
        print(re.sub(r"\[.*\]", "", need).replace(">=", "=="))
END
    install oldest "[test]" --constraint "$WORK/floors.txt"
    run_tests oldest
}

newest() {
    environment newest
    install newest "[test]" --upgrade --upgrade-strategy eager
    run_tests newest
}

for step in "$@"; do
    case $step in
        wheel | demo | oldest | newest) "$step" ;;
        *) echo "Unknown step $step. Give wheel, demo, oldest or newest." >&2 && exit 2 ;;
    esac
done
