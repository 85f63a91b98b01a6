#!/bin/bash
# The vessel demo as a Slurm job that saves itself before its time runs out, and queues itself again. From the checkout:
#
#     sbatch demos/vessel.slurm --mesh artery.msh --until 10
#
#SBATCH --job-name=vessel
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Allow time for one step and one checkpoint. With B: the signal comes to this script, which passes it on.
#SBATCH --signal=B:USR1@600

# Activate your Firedrake here. Compiled kernels must be in a folder that all the nodes share.

# Open MPI needs PMIx to start under srun. Set LAUNCHER to your cluster's own command if it has one.
if [[ -z $LAUNCHER ]]; then
    srun --mpi=list 2>&1 | grep -q pmix && LAUNCHER="srun --mpi=pmix" || LAUNCHER=mpiexec
fi

# Bash runs a trap only between commands or during `wait`, so the ranks run in the background.
trap 'warned=1; kill -USR1 $launcher' USR1
scripts/run $LAUNCHER python demos/vessel.py --output "results/vessel-$SLURM_JOB_ID" --resume "$@" &
launcher=$!
wait $launcher
status=$?
if ((warned)); then
    wait $launcher
    status=$?
fi

if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
