#!/bin/bash
# Trains across SLURM's time limit:  sbatch examples/slurm.sh hmd-paper data.root=/data/amass
#
# Two minutes before the limit SLURM sends USR1 to every task. The run saves and exits, this script
# requeues the job, and the same command resumes it. A pre-empted job resumes in the same way.
#
#SBATCH --job-name=lightning-fit
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

srun lightning-fit train "$1" \
    out="runs/slurm-$SLURM_JOB_ID" resume=true \
    trainer.num_nodes="$SLURM_JOB_NUM_NODES" trainer.devices="$SLURM_NTASKS_PER_NODE" \
    "${@:2}"
status=$?

if [ "$status" -eq $((128 + $(kill -l USR1))) ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
