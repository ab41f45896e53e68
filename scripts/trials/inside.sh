# shellcheck shell=bash
# What the trials share inside their machines. Source it.
set -euo pipefail -o errtrace
exec >/dev/console 2>&1
export HOME=/root DEBIAN_FRONTEND=noninteractive

# A trial may define its own, to say more.
explain_failure() { :; }
fail() {
    [ "$BASH_SUBSHELL" = 0 ] || return 0
    echo "FAILED at line $1: $2"
    journalctl --no-pager -b -n 40 -u 'turnout*' -u 'ovs*' -u networking -u 'netplan*'
    explain_failure
}
trap 'fail "${BASH_LINENO[*]} $LINENO" "$BASH_COMMAND"' ERR

patience=120
! systemd-detect-virt -q --container || patience=30

not() { ! "$@"; }

eventually() {
    local end=$((SECONDS + patience))
    while [ $SECONDS -lt $end ]; do "$@" >/dev/null 2>&1 && return; sleep 0.5; done
    "$@"
}

# has TEXT COMMAND...
has() { [[ $("${@:2}") = *"$1"* ]]; }

main_pid() { systemctl show -P MainPID turnout; }
has_no_ordering_cycle() { not has "ordering cycle" journalctl -b; }

# Shows what the package says, and the rest only after a failure.
apt_get() {
    apt-get -qy -o Dpkg::Use-Pty=0 "$@" >/root/apt.log 2>&1 || { cat /root/apt.log && return 1; }
    grep '^turnout[-a-z]*:' /root/apt.log || true
}
move_to_turnout() { apt_get install /root/turnout_*.deb /root/turnout-switch_*.deb; }
runs_turnout() { has Turnout ovs-appctl version; }
runs_ovs() { ovs-appctl version >/dev/null && not runs_turnout; }

# longest_gap FILE: the longest time between two answers in the output of ping -D, in seconds.
longest_gap() {
    awk -F '[][]' '/bytes from/ { if (last && $2 - last > gap) gap = $2 - last; last = $2 }
        END { printf "%.2f", gap }' "$1"
}

run_step() {
    echo
    "$1"
    echo "passed: $1"
}
