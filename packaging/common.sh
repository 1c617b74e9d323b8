# shellcheck shell=bash
# Sourced by the packaging scripts. Sets `repo`, `davit` ($DAVIT, or a fresh release build), its `version`, the
# `source_date` in seconds, and a folder `stage` that holds only the binary.
# shellcheck disable=SC2034  # the scripts that source this use its variables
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
version=$("$davit" --version | cut -d' ' -f2)
source_date=${SOURCE_DATE_EPOCH:-$(git -C "$repo" log -1 --format=%ct 2>/dev/null || date +%s)}

# Adds what the package and the tarball both hold under $stage/usr: man pages, completions, the manual and the examples.
stage_shared_files() {
  local share=$stage/usr/share completion
  strip "$stage/usr/bin/davit"
  "$davit" man "$share/man/man1" >/dev/null
  gzip -9n "$share"/man/man1/*
  for completion in bash:bash-completion/completions/davit zsh:zsh/vendor-completions/_davit fish:fish/vendor_completions.d/davit.fish; do
    "$davit" completions "${completion%%:*}" | install -Dm644 /dev/stdin "$share/${completion#*:}"
  done
  install -d "$share/doc/davit"
  cp -r "$repo"/{README.md,docs,examples} "$share/doc/davit/"
  install -Dm644 -t "$share/doc/davit/crates/davit/examples" "$repo"/crates/davit/examples/*.rs
  find "$share/doc" -depth \( -name __pycache__ -o -name target \) -exec rm -r {} +
  chmod -R u+w,go=rX "$share/doc"
}
