#!/usr/bin/env bash
# A tour of davit: publish, sign, build a root disk, install a package, upgrade it, refuse a forgery, roll back.
#
# It runs as any user, in a temporary folder, against a registry of its own on loopback.
# DAVIT names a davit to use, in place of building one. Outside the source tree, it is the one on PATH.
set -euo pipefail

[[ -f $(dirname "$0")/../Cargo.toml ]] || : "${DAVIT:=davit}"
if [[ -z ${DAVIT:-} ]]; then
  cd "$(dirname "$0")/.."
  cargo build --locked --workspace
  DAVIT=${CARGO_TARGET_DIR:-target}/debug/davit
fi
PATH=$(dirname "$(realpath "$(command -v "$DAVIT")")"):$PATH

work=$(mktemp -d)
finish() {
  for job in $(jobs -p); do kill "$job" 2>/dev/null || true; done
  wait
  rm -rf "$work"
}
trap finish EXIT
cd "$work"
export DAVIT_ROOT=$work/state DAVIT_CONFIG=/dev/null COSIGN_PASSWORD=quickstart

say() { printf '\n# %s\n' "$*"; }
run() {
  printf '$ %s\n' "$*"
  "$@"
}
refused() {
  local status=0
  run "$@" 2>&1 || status=$?
  echo "(exit status $status)"
  [[ $status == 1 ]]
}
# agent FOLDER TEXT: writes a tiny program that prints TEXT.
agent() {
  mkdir -p "$1/bin"
  printf '#!/bin/sh\necho "%s"\n' "$2" >"$1/bin/hello"
  chmod +x "$1/bin/hello"
}

say "Start a registry, and make a key pair."
echo '$ davit serve --listen 127.0.0.1:0 --storage registry --quiet &'
mkfifo announced
davit serve --listen 127.0.0.1:0 --storage registry --quiet >announced &
read -r url <announced
registry=${url#http://}
echo "$url"
run davit keygen

say "Publish a folder as an image, and sign it."
agent rootfs "hello from a microVM"
run davit push "$registry/hello:1" rootfs --kind image --entrypoint /bin/hello
run davit sign "$registry/hello:1" --key cosign.key
run davit tree "$registry/hello:1"

say "Verify the image and turn it into an ext4 root disk. Built again from nothing, it has the same bytes."
run davit disk "$registry/hello:1" --key cosign.pub -o hello.ext4
run davit disk "$registry/hello:1" --key cosign.pub -o again.ext4 --root elsewhere
run cmp hello.ext4 again.ext4
run du -h hello.ext4

say "Carry it across an air gap. The signature comes along."
run davit copy "$registry/hello:1" oci-archive:hello.tar:1 --key cosign.pub
run davit verify oci-archive:hello.tar:1 --key cosign.pub --offline

say "Publish two versions of a package."
for version in 1.0.0 2.0.0; do
  agent "agent-$version" "agent $version"
  run davit push "$registry/agent:$version" "agent-$version"
  run davit sign "$registry/agent:$version" --key cosign.key
done

say "Install the first, then upgrade."
hello=state/packages/demo/stored_packages/agent/current/bin/hello
for version in 1.0.0 2.0.0; do
  run davit install "$registry/agent:$version" --agent demo --package agent --key cosign.pub
  run "$hello"
done

say "Somebody else publishes 3.0.0, signed with their own key. It is refused, and 2.0.0 stays."
agent forged "forged"
run davit keygen --output-key-prefix forger
run davit push "$registry/agent:3.0.0" forged
run davit sign "$registry/agent:3.0.0" --key forger.key
refused davit install "$registry/agent:3.0.0" --agent demo --package agent --key cosign.pub
run "$hello"
[[ $("$hello") == "agent 2.0.0" ]]

say "Roll back, with no network."
run davit rollback --agent demo --package agent --offline
run davit list
run "$hello"
[[ $("$hello") == "agent 1.0.0" ]]
