#!/bin/bash
# Usage: slurm_cluster.sh FOLDER COMMAND...
# Runs the command beside a private Slurm of two nodes, each with four devices that pass for GPUs. Start it in new
# network and process namespaces, where only loopback exists and the daemons end with the command.
set -euo pipefail
folder=$1
shift
export SLURM_CONF=$folder/slurm.conf

ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm resolves no name while 127.0.0.1 is the only address.

mkdir -p "$folder"/{state,127.0.0.1,127.0.0.2}
devices=(null zero full random)
for index in 0 1 2 3; do ln -s "/dev/${devices[index]}" "$folder/gpu$index"; done
echo "Name=gpu File=$folder/gpu[0-3]" > "$folder/gres.conf"
cat > "$SLURM_CONF" << END
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/%n.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=DEFAULT CPUs=16 RealMemory=100000 Gres=gpu:4
# JAX looks for its coordinator by the first node's name, so the names are addresses.
NodeName=127.0.0.1 Port=7001
NodeName=127.0.0.2 Port=7002
PartitionName=all Nodes=ALL Default=YES State=UP
END

mungekey --create --keyfile "$folder/munge.key"
munged --force --socket "$folder/munge.socket" --key-file "$folder/munge.key" --log-file "$folder/munge.log" \
    --pid-file "$folder/munge.pid" --seed-file "$folder/munge.seed"
slurmctld
slurmd -N 127.0.0.1
slurmd -N 127.0.0.2
"$@"
