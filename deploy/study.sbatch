#!/usr/bin/env bash
# Runs a study as a batch job: sbatch deploy/study.sbatch /absolute/path/to/study.toml
# Submit it from the environment in which ppgasp is installed. With [cluster] kind = "slurm", this job holds the
# Dask scheduler and submits the workers. Submitted again after its time limit, it resumes.
#SBATCH --job-name=ppgasp-study
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=12:00:00
#SBATCH --output=ppgasp-%j.log
set -euo pipefail

study="${1:?give the study file}"
if [ -n "${PREFECT_API_URL:-}" ]; then
  exec ppgasp run "$study"
fi
exec ppgasp run "$study" --direct
