#!/bin/sh
# Fills a folder with all that the image has: the binary, the few shared libraries that it names, and
# the root certificates that a kubeconfig with no authority of its own needs.
set -eu
binary=$1 root=$2

install -D "$binary" "$root/usr/local/bin/hashring"
install -D -m 644 "$(dirname "$0")/../LICENSE" "$root/usr/share/doc/hashring/LICENSE"
cp --parents /etc/ssl/certs/ca-certificates.crt "$root"
ldd "$binary" | grep -o '/[^ ]*' | xargs cp --parents --dereference -t "$root"
