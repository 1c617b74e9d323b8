# shellcheck shell=bash
# Sourced by the packaging scripts. Sets `repo`, `davit` ($DAVIT, or a fresh release build) and an empty folder `stage`.
repo=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
if [[ -z ${DAVIT:-} ]]; then
  (cd "$repo" && cargo build --release --locked -p davit) >&2
fi
davit=$(realpath "${DAVIT:-${CARGO_TARGET_DIR:-$repo/target}/release/davit}")
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
umask 022
chmod 755 "$stage"
install -D "$davit" "$stage/usr/bin/davit"
