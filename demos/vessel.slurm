#!/bin/bash
# The vessel demo as a Slurm job that saves itself before its time runs out, and queues itself again.
#
#     sbatch demos/vessel.slurm --mesh artery.msh --until 10
#
#SBATCH --job-name=vessel
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Allow time for one step and one checkpoint.
#SBATCH --signal=USR1@600

# Activate your Firedrake here. Compiled kernels must be in a folder that all the nodes share.
export OMP_NUM_THREADS=1

srun python demos/vessel.py --output "results/vessel-$SLURM_JOB_ID" --resume "$@"
status=$?
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
