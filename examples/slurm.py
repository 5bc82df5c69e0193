"""Runs a command of spiking on SLURM: python slurm.py train DATA --out RUN [FLAG...]

It needs dask-jobqueue. Set the jobs' size below, and your site's queue, account and network
interface in Dask's `jobqueue.yaml`.
"""

import subprocess
import sys

from dask_jobqueue import SLURMCluster

CORES, MEMORY, MINUTES, MOST_JOBS = 8, "16GB", 240, 32

# A worker leaves shortly before SLURM would end it, and the cluster asks for another.
lifetime = ["--lifetime", f"{0.9 * MINUTES}m", "--lifetime-stagger", f"{0.05 * MINUTES}m"]
with SLURMCluster(
    cores=CORES, processes=1, memory=MEMORY, walltime=str(MINUTES), worker_extra_args=lifetime
) as cluster:
    cluster.adapt(minimum_jobs=0, maximum_jobs=MOST_JOBS)
    command = [sys.executable, "-m", "spiking", *sys.argv[1:]]
    # Jobs may be queued for a long time, so wait a day for them.
    command += ["--scheduler", cluster.scheduler_address, "--wait-seconds", "86400"]
    status = subprocess.run(command).returncode
sys.exit(status)
