#!/bin/bash
# One wandb agent on each task:  sbatch examples/slurm-agents.sh ENTITY/PROJECT/SWEEP_ID
#
# Two minutes before the limit SLURM sends USR1. Each trial saves and is marked as pre-empted, so wandb hands it to the
# next agent, which continues from its checkpoint. Start every agent in the same shared folder.
#
#SBATCH --job-name=lightning-fit-agents
#SBATCH --ntasks=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

srun wandb agent --forward-signals "$@"
