#!/bin/bash
# A sweep as a job array, one member a task, and a report job that waits for them all.
# Run it on the login node, where it counts the members and submits itself:
#     bash jobs/sweep-array.slurm

# ---- Edit here (the #SBATCH lines are for one member) ---------------------------------------
#SBATCH --job-name=parswsh-array
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
# module load python openmpi
PYTHON=.venv/bin/python
LAUNCH=(srun --mpi=pmi2) # pmi2 for MPICH, pmix for Open MPI
SWEEP=jobs/paper/static.toml
OUTPUT=results/static
# ---- Leave the rest -------------------------------------------------------------------------

sweep=("$PYTHON" -m parswsh.sweep "$SWEEP" --output "$OUTPUT")
case ${1:-submit} in
submit)
    set -euo pipefail
    members=$("${sweep[@]}" --dry-run | wc -l)
    array=$(sbatch --parsable --array="0-$((members - 1))" "$0" member)
    report=$(sbatch --parsable --ntasks=1 --dependency="afterany:${array%%;*}" "$0" report)
    echo "submitted $members members as job $array, and their report as job $report"
    ;;
member)
    "${LAUNCH[@]}" "${sweep[@]}" --task "$SLURM_ARRAY_TASK_ID"
    status=$?
    if [[ $status -eq 75 ]]; then
        scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    fi
    exit "$status"
    ;;
report)
    "${LAUNCH[@]}" "${sweep[@]}" --report
    ;;
esac
