#!/bin/sh
# Installs a virtual screen, what Qt needs and a browser on Debian and Ubuntu, where we have the right to.
set -eu
command -v dpkg-query >/dev/null || exit 0

missing=""
for package in chromium xvfb xauth fonts-dejavu-core libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 \
    libdbus-1-3 libfontconfig1 libx11-xcb1 libxkbcommon-x11-0 libxcb-cursor0 libxcb-glx0 \
    libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0 \
    libxcb-sync1 libxcb-xfixes0 libxcb-xkb1; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ]; then
    as_root=""
elif sudo -n true 2>/dev/null; then
    as_root="sudo"
else
    echo "The window tests need: sudo apt-get install$missing" >&2
    exit 0
fi
$as_root apt-get update -qq || true
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing
