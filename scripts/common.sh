# shellcheck shell=bash
# What the scripts share. Source it.

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# install_missing PACKAGE...: installs Debian packages, without starting their services.
install_missing() {
    local package missing=() policy=/usr/sbin/policy-rc.d status=0
    for package in "$@"; do
        [[ $(dpkg-query -Wf '${Status}' "$package" 2>/dev/null) = *"ok installed" ]] ||
            missing+=("$package")
    done
    [ ${#missing[@]} != 0 ] || return 0
    if [ -e $policy ]; then
        policy=
    else
        printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin $policy
    fi
    as_root apt-get update -q || true
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 \
        install -qy --no-install-recommends "${missing[@]}" || status=$?
    [ -z "$policy" ] || as_root rm "$policy"
    return $status
}

# Leaves the package of Debian's cloud kernel in the current folder.
download_kernel() {
    download() {
        apt-get download -qq "$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends:/ { print $2; exit }')"
    }
    download || { as_root apt-get update -q && download; }
}
