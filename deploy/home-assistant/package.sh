#!/bin/sh
# Makes the folder that Home Assistant installs as a local app: dist/fusiond, or the one given.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
target=${1:-$here/../../dist/fusiond}
mkdir -p "$target/translations"
rm -f "$target"/fusiond-*.whl
"${PYTHON:-python3}" -m pip wheel --quiet --no-deps --wheel-dir "$target" "$here/../.."
cp "$here/config.yaml" "$here/Dockerfile" "$here/DOCS.md" "$target"
cp "$here/translations/en.yaml" "$target/translations"
echo "Copy $target into Home Assistant's folder of local apps."
