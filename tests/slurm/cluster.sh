#!/usr/bin/env bash
# A one-node Slurm cluster for tests. It listens on loopback only and keeps all its state in DIR.
#
#   export SLURM_CONF=$(tests/slurm/cluster.sh start DIR [--accounting])
#   tests/slurm/cluster.sh stop DIR
#
# Debian packages: slurmctld slurmd slurm-client munge iproute2,
# and for --accounting (sacct) also slurmdbd mariadb-server.
# SLURM_TEST_CPUS and SLURM_TEST_MEMORY (MB) set what the node offers.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
DAEMONS=(slurmd slurmctld slurmdbd mariadbd munged) # in the order that they are stopped

fail() {
    echo "cluster.sh: $*" >&2
    exit 1
}

usage() {
    echo "usage: cluster.sh start DIR [--accounting] | stop DIR" >&2
    exit 2
}

require() {
    for program; do
        command -v "$program" >/dev/null || fail "$program is not installed; see the top of $0"
    done
}

# The daemon's process id, if it is alive and really is this cluster's.
pid_of() {
    local pid
    pid=$(cat "$dir/$1.pid" 2>/dev/null) || return 1
    grep -qszxF "SLURM_CONF=$SLURM_CONF" "/proc/$pid/environ" && echo "$pid"
}

launch() {
    setsid "$@" </dev/null >>"$dir/$1.log" 2>&1 &
    echo $! >"$dir/$1.pid"
}

# await DAEMON COMMAND...: until the command succeeds, the daemon dies or two minutes pass.
await() {
    local daemon=$1 deadline=$((SECONDS + 120))
    shift
    until "$@" >/dev/null 2>&1; do
        sleep 0.2
        if ! pid_of "$daemon" >/dev/null || ((SECONDS > deadline)); then
            tail -n 20 "$dir/$daemon.log" >&2
            fail "$daemon did not come up; its log is $dir/$daemon.log"
        fi
    done
}

is_listening() { [[ -n $(ss -Hltn "sport = :$1") ]]; }
is_idle() { [[ $(sinfo --noheader --format=%t) == idle ]]; }

# The first of three free ports in a row, below the range of outgoing connections.
free_ports() {
    local first
    while true; do
        first=$((20000 + RANDOM % 4000 * 3))
        [[ -n $(ss -Htan "sport >= :$first and sport <= :$((first + 2))") ]] || break
    done
    echo "$first"
}

write_slurm_conf() {
    cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$host($address)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=$user
SlurmdUser=$user
AuthType=auth/munge
AuthInfo=socket=$dir/munge.socket
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.lock
SlurmdPidFile=$dir/slurmd.lock
PlugStackConfig=$dir/plugstack.conf
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
NodeName=node NodeHostname=$host NodeAddr=$address CPUs=${SLURM_TEST_CPUS:-8} RealMemory=${SLURM_TEST_MEMORY:-64000}
PartitionName=debug Nodes=node Default=YES MaxTime=INFINITE State=UP
CONF
}

start_accounting() {
    cat >>"$SLURM_CONF" <<CONF
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=$address
AccountingStoragePort=$((port + 2))
AccountingStoragePass=$dir/munge.socket
CONF
    install -m 600 /dev/stdin "$dir/slurmdbd.conf" <<CONF
DbdHost=localhost
DbdAddr=$address
DbdPort=$((port + 2))
CommunicationParameters=NoInAddrAny
SlurmUser=$user
AuthType=auth/munge
AuthInfo=socket=$dir/munge.socket
PidFile=$dir/slurmdbd.lock
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=$user
CONF
    # The database has no port, and its socket lies in a folder that only this user can enter.
    export MYSQL_UNIX_PORT=$dir/database/socket
    mkdir -p "$dir/database/data"
    chmod 700 "$dir/database"
    local options=(--no-defaults --user="$user" --datadir="$dir/database/data"
        --innodb-log-file-size=8M --innodb-flush-log-at-trx-commit=0)
    mariadb-install-db "${options[@]}" --skip-test-db >"$dir/mariadbd.log" 2>&1 ||
        fail "the database could not be made; see $dir/mariadbd.log"
    launch mariadbd "${options[@]}" --skip-networking --skip-grant-tables --socket="$MYSQL_UNIX_PORT"
    await mariadbd mariadb-admin --no-defaults --socket="$MYSQL_UNIX_PORT" ping
    launch slurmdbd -D
    await slurmdbd is_listening $((port + 2))
    await slurmdbd sacctmgr show cluster
}

start() {
    local accounting=$1 daemon
    require munged slurmctld slurmd sinfo ss
    [[ -z $accounting ]] || require slurmdbd mariadbd mariadb-install-db mariadb-admin
    for daemon in "${DAEMONS[@]}"; do
        ! pid_of "$daemon" >/dev/null || fail "a cluster is already running in $dir"
    done
    [[ $dir =~ ^[A-Za-z0-9_./+-]{1,90}$ ]] ||
        fail "$dir: sockets and slurm.conf need a path of up to 90 plain characters"
    [[ -f $SLURM_CONF || -z $(ls -A "$dir") ]] || fail "$dir is neither empty nor a cluster's"
    host=$(hostname -s) user=$(id -un) port=$(free_ports)
    # Told not to listen everywhere, Slurm listens on the address of the host's name.
    read -r address _ < <(getent ahostsv4 "$(hostname)") || true
    [[ $address == 127.* ]] ||
        fail "$(hostname) must resolve to 127.x.x.x in /etc/hosts, or Slurm would leave loopback"

    trap stop EXIT
    trap 'exit 1' INT TERM
    rm -rf "$dir/state" "$dir/spool" "$dir/database"
    mkdir "$dir/state" "$dir/spool"
    write_slurm_conf
    head -c 128 /dev/urandom | install -m 600 /dev/stdin "$dir/munge.key"
    # --force, as munged otherwise refuses a folder that other users cannot enter.
    launch munged --foreground --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" \
        --pid-file="$dir/munged.lock" --seed-file="$dir/munge.seed"
    await munged munge --socket="$dir/munge.socket" --no-input
    [[ -z $accounting ]] || start_accounting
    launch slurmctld -D
    await slurmctld is_listening "$port"
    launch slurmd -D -N node
    await slurmd is_idle
    if ss -Hltn "sport >= :$port and sport <= :$((port + 2))" | grep -v " $address:" >&2; then
        fail "a daemon listens beyond loopback"
    fi
    trap - EXIT
    echo "$SLURM_CONF"
}

stop() {
    local daemon pid deadline=$((SECONDS + 20))
    # Jobs outlive slurmd unless they are cancelled first.
    if pid_of slurmctld >/dev/null && pid_of slurmd >/dev/null; then
        timeout 10 scancel --partition=debug || true
        while [[ -n $(timeout 10 squeue --noheader) ]] && ((SECONDS < deadline)); do sleep 0.2; done
    fi
    for daemon in "${DAEMONS[@]}"; do
        if pid=$(pid_of "$daemon"); then
            kill "$pid" || true
            deadline=$((SECONDS + 20))
            while pid_of "$daemon" >/dev/null; do
                ((SECONDS < deadline)) || kill -KILL "$pid" || true
                sleep 0.1
            done
        fi
        rm -f "$dir/$daemon.pid"
    done
}

case "$#:${1:-}:${3:-}" in
2:start: | 3:start:--accounting) mkdir -p "$2" ;;
2:stop:) [[ -d $2 ]] || exit 0 ;;
*) usage ;;
esac
dir=$(realpath "$2")
export SLURM_CONF=$dir/slurm.conf
"$1" "${3:-}"
