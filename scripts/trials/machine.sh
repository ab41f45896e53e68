# shellcheck shell=bash
# Scratch Debian machines with a real systemd and no network, for the scripts named try-*. Source it.
#
# A machine's files are made once, and kept in ~/.cache/turnout/roots. A run never changes them.

# shellcheck source=scripts/common.sh
. scripts/common.sh

PATH=$PATH:/usr/sbin:/sbin
roots=${XDG_CACHE_HOME:-$HOME/.cache}/turnout/roots

in_root() {
    unshare --mount --pid --fork --mount-proc="$root/proc" \
        chroot "$root" env -i PATH="$PATH" DEBIAN_FRONTEND=noninteractive "$@"
}

# make_root NAME SUITE PACKAGES SPARE_PACKAGES: sets $root. The spare packages are not installed, and
# are all that apt finds inside.
make_root() {
    root=$roots/$1-$2-$(echo "$3/$4" | cksum | cut -d' ' -f1)
    [ ! -e "$root/srv/debs/Packages" ] || return 0
    install_missing debootstrap dpkg-dev
    rm -rf "$root"
    mkdir -p "$roots"
    debootstrap --variant=minbase "$2" "$root" >/dev/null
    printf '#!/bin/sh\nexit 101\n' | install -m 755 /dev/stdin "$root/usr/sbin/policy-rc.d"
    echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/scratch"
    echo 'APT::Install-Recommends "false"; Acquire::Check-Valid-Until "false";' \
        >"$root/etc/apt/apt.conf.d/scratch"
    mkdir -p "$root/srv/debs"
    in_root sh -ec "apt-get update -q
        apt-get install -qy dbus iproute2 iputils-ping kmod procps systemd-sysv $3
        cd /srv/debs
        ${4:+apt-get download -qq $4}
        apt-get clean" >"$root.log" 2>&1 || { tail "$root.log" >&2 && return 1; }
    rm "$root.log"
    rm "$root/usr/sbin/policy-rc.d"
    echo trial >"$root/etc/hostname"
    echo "127.0.0.1 localhost trial" >"$root/etc/hosts"
    : >"$root/etc/resolv.conf"
    echo 'deb [trusted=yes] file:/srv/debs ./' >"$root/etc/apt/sources.list"
    (cd "$root/srv/debs" && dpkg-scanpackages . >Packages.new && mv Packages.new Packages)
    in_root apt-get update -qq
}

# prepare TRIAL [PACKAGE OPTION]...: sets $machine to a scratch copy of $root. Turnout's packages are in
# its /root, and each boot runs one function of scripts/trials/TRIAL.
prepare() {
    work=$(mktemp -d)
    machine=$work/machine
    trap 'umount "$machine"; rm -rf --one-file-system "$work"' EXIT
    mkdir "$work"/{machine,changes,overlay}
    mount -t overlay -o "lowerdir=$root,upperdir=$work/changes,workdir=$work/overlay" trial "$machine"
    scripts/package --compression none --output "$machine/root" "${@:2}" >/dev/null
    cp -r scripts/trials "$machine/root"
    cat >"$machine/etc/systemd/system/trial.service" <<END
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/root/trials/$1 \$STEP
END
}

# watch STEP COMMAND...: boots by that command, to which it adds systemd's arguments as one word.
watch() {
    local arguments="systemd.wants=trial.service systemd.setenv=STEP=$1 systemd.show_status=no systemd.log_level=warning"
    "${@:2}" "$arguments systemd.mask=getty.target" </dev/null | tee "$work/console"
    grep -q "^passed: $1" "$work/console"
}

# boot_vm STEP: in emulation, with Debian's kernel and its modules.
boot_vm() {
    install_missing e2fsprogs kmod qemu-system-x86
    if [ ! -e "$work/disk" ]; then
        (mkdir -m 777 "$work/kernel" && cd "$work/kernel" && download_kernel 2>/dev/null && dpkg-deb -x ./*.deb .)
        cp -a "$work/kernel/lib/modules" "$machine/usr/lib"
        depmod -b "$machine" "$(ls "$machine/usr/lib/modules")"
        mke2fs -q -t ext4 -d "$machine" "$work/disk" 3G >/dev/null
    fi
    watch "$1" run_qemu
}

run_qemu() {
    timeout 1500 qemu-system-x86_64 -accel tcg -smp 2 -m 2G -nodefaults -display none -no-reboot \
        -serial stdio -drive "file=$work/disk,format=raw,if=none,id=disk,cache=unsafe" \
        -device nvme,drive=disk,serial=1 -kernel "$work"/kernel/boot/vmlinuz-* \
        -append "root=/dev/nvme0n1 rw loglevel=3 console=ttyS0 panic=-1 mitigations=off $1"
}

# boot_container STEP: at full speed, on this machine's kernel. Open vSwitch has only its userspace
# datapath there.
boot_container() {
    install_missing systemd-container
    local loader=$machine/usr/share/openvswitch/scripts/ovs-kmod-ctl
    [ ! -e "$loader" ] || echo '#!/bin/sh' >"$loader"
    watch "$1" run_nspawn
}

run_nspawn() (
    local options=() group
    if [ ! -d /run/systemd/system ]; then
        # Nobody else would give the container a control group.
        options=(--keep-unit)
        group=$(findmnt -nfo TARGET -t cgroup2)$(sed -n 's/^0:://p' /proc/self/cgroup)/trial-$$
        mkdir -p "$group"
        # On a host with both versions of control groups, nspawn makes it in the other one too.
        trap 'find /sys/fs/cgroup -depth -type d -regex ".*/trial-$$\(/.*\)?" -delete' EXIT
    fi
    # shellcheck disable=SC2086 # $1 holds several arguments.
    (
        [ -z "${group-}" ] || echo $BASHPID >"$group/cgroup.procs"
        SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 exec timeout --foreground 1500 systemd-nspawn --quiet \
            --directory "$machine" --register=no "${options[@]}" --private-network --resolv-conf=off \
            --link-journal=no --console=read-only --hostname=trial \
            --capability=CAP_BPF,CAP_IPC_LOCK --system-call-filter=bpf --boot -- $1
    )
)
