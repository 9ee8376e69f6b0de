#!/usr/bin/env bash
# Runs a command beside a real two-node Slurm with accounting. Needs root, and installs Debian's packages.
# Both have namespaces of their own: their only network is the link between the nodes, and the daemons end with the
# command. It runs on node1, as does the controller. node2 starts again when the process in node2.pid is killed.
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin

cannot() { echo "The test cluster cannot start: $1" >&2; exit 1; }

if [ -z "${INP_TEST_SLURM:-}" ]; then
    [ "$(id -u)" = 0 ] || cannot "it needs root, as in a container or a virtual machine."
    isolated=(unshare --net --uts --pid --fork --kill-child --mount-proc)
    "${isolated[@]}" true || cannot "it needs namespaces of its own. Give a container --privileged."
    if ! hash slurmctld slurmd slurmdbd sbatch munged mariadbd ip 2>/dev/null; then
        packages=(slurmctld slurmd slurm-client slurmdbd munge mariadb-server iproute2)
        export DEBIAN_FRONTEND=noninteractive
        { apt-get update -qq && apt-get install -y -qq --no-install-recommends "${packages[@]}" >/dev/null; } ||
            cannot "apt-get could not install ${packages[*]}."
    fi
    export INP_TEST_SLURM=$(mktemp -d)
    trap 'rm -rf "$INP_TEST_SLURM"' EXIT
    "${isolated[@]}" bash "$0" "$@"
    exit
fi

folder=$INP_TEST_SLURM
export SLURM_CONF=$folder/slurm.conf GLOO_SOCKET_IFNAME=eth0
mkdir "$folder"/{state,node1,node2,log}
trap 'tail -n 20 "$folder"/log/* >&2 || true; cannot "line $LINENO of $0 failed. Its logs are above."' ERR

patiently() {
    for _ in $(seq 240); do "$@" >>"$folder/log/start.log" 2>&1 && return; sleep 0.5; done
    return 1
}
nodes_are_idle() { [ "$(sinfo -h -p pair -o '%t %D')" = "idle 2" ]; }

printf '%s\n' "127.0.0.1 localhost" "10.77.0.1 node1" "10.77.0.2 node2" >"$folder/hosts"
mount --bind "$folder/hosts" /etc/hosts
: >"$folder/resolv.conf" # so that nothing asks a name server
[ ! -e /etc/resolv.conf ] || mount --bind "$folder/resolv.conf" /etc/resolv.conf
echo node1 >/proc/sys/kernel/hostname
touch "$folder/node2.net"
unshare --net="$folder/node2.net" true
on_node2=(nsenter --net="$folder/node2.net")
ip link add eth0 type veth peer name eth0 netns "$folder/node2.net"
for number in 1 2; do
    [ $number = 1 ] && there=(env) || there=("${on_node2[@]}")
    "${there[@]}" sh -ec "ip link set lo up; ip addr add 10.77.0.$number/24 dev eth0; ip link set eth0 up"
done

# The nodes claim more than they have. A job pre-empts another by asking for its `seat`. `pair` prefers node2.
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=node1
SlurmUser=root
AuthInfo=socket=$folder/munge.sock,cred_expire=20
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd-%n.pid
SlurmctldLogFile=$folder/log/slurmctld.log
SlurmdLogFile=$folder/log/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
MessageTimeout=30
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=2,bf_interval=2
ReturnToService=2
KillWait=5
MaxArraySize=4
MinJobAge=3600
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=node1
AccountingStoragePass=$folder/munge.sock
AccountingStorageEnforce=limits
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
GresTypes=gpu,seat
NodeName=node1 CPUs=64 RealMemory=256000 Gres=gpu:4,seat:1 Weight=2
NodeName=node2 CPUs=64 RealMemory=256000 Gres=gpu:4,seat:1 Weight=1
PartitionName=short Nodes=node1 Default=YES
PartitionName=scavenge Nodes=node1 PriorityTier=0 PreemptMode=CANCEL
PartitionName=grace Nodes=node1 PriorityTier=0 PreemptMode=CANCEL GraceTime=60
PartitionName=again Nodes=node1 PriorityTier=0 PreemptMode=REQUEUE
PartitionName=pair Nodes=ALL
PartitionName=closed Nodes=node1 State=DOWN
END
for number in 0 1 2 3; do mknod "$folder/gpu$number" c 1 3; done
printf '%s\n' "Name=gpu File=$folder/gpu[0-3]" "Name=seat Count=1" >"$folder/gres.conf"
cat >"$folder/slurmdbd.conf" <<END
AuthInfo=socket=$folder/munge.sock
DbdHost=node1
SlurmUser=root
PidFile=$folder/slurmdbd.pid
LogFile=$folder/log/slurmdbd.log
StorageType=accounting_storage/mysql
StorageHost=127.0.0.1
StorageUser=slurm
StoragePass=test
StorageLoc=slurm
END
head -c 1024 /dev/urandom >"$folder/munge.key"
chmod 600 "$folder"/{munge.key,slurmdbd.conf}

munged --force --key-file="$folder/munge.key" --socket="$folder/munge.sock" --pid-file="$folder/munged.pid" \
    --log-file="$folder/log/munged.log" --seed-file="$folder/munge.seed"
mariadb-install-db --no-defaults --user=root --datadir="$folder/db" --skip-test-db >"$folder/log/db.log" 2>&1
mariadbd --no-defaults --user=root --datadir="$folder/db" --socket="$folder/db.sock" --pid-file="$folder/db.pid" \
    --bind-address=127.0.0.1 --innodb-lock-wait-timeout=900 </dev/null >>"$folder/log/db.log" 2>&1 &
patiently mariadb --no-defaults -S "$folder/db.sock" -e "create database slurm;
    create user slurm@'127.0.0.1' identified by 'test'; grant all on slurm.* to slurm@'127.0.0.1'"
slurmdbd
patiently sacctmgr -i add cluster test
patiently sacctmgr -i add account limited
patiently sacctmgr -i add user root account=limited MaxSubmitJobs=2
slurmctld
slurmd
while true; do
    "${on_node2[@]}" unshare --uts --pid --fork --kill-child --mount-proc \
        bash -c 'echo node2 >/proc/sys/kernel/hostname; slurmd -D & wait' &
    echo $! >"$folder/node2.pid"
    wait $! || sleep 1
done </dev/null >>"$folder/log/node2-console.log" 2>&1 &
patiently nodes_are_idle

trap - ERR
"$@"
