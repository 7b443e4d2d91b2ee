#!/usr/bin/env bash
# Install those of the given Debian packages that are missing, as root or with sudo.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "This is not Debian or Ubuntu. Install your system's equivalents of: $*" >&2
    exit 1
fi

missing=()
for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

elevate=()
if ((EUID != 0)); then
    if ! { command -v sudo >/dev/null && sudo true; }; then
        echo "This needs root: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    elevate=(sudo)
fi

echo "Installing ${missing[*]}" >&2
# One unreachable repository makes the update fail, and need not be the one that has these.
"${elevate[@]}" apt-get update -qq || true
"${elevate[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq --no-install-recommends -o DPkg::Lock::Timeout=120 "${missing[@]}" >/dev/null
